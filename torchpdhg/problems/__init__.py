"""The general problems that are stated for `solve`, and their regularizers."""

"""Direct ways to an answer and its proof, for the samples on which iterating has stalled."""

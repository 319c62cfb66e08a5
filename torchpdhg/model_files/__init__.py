"""Saving and loading models, with no code in the file."""

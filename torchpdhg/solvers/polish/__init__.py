"""Polishing: solving directly, and proving the answer, for the samples on which iterating has stalled."""

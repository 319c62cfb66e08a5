"""Readers of k-space, and the records that they return."""

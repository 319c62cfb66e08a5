"""Saving models to files, and loading them without running code."""

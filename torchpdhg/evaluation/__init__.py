"""Comparing methods on a folder of scans or pictures."""

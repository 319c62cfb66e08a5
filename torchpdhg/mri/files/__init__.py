"""The readers of k-space, and the records of a scan that they give."""

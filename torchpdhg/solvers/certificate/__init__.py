"""Deciding what a primal-dual pair is worth, whichever method produced it."""

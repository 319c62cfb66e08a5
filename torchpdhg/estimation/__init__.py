"""Estimates from the measurements: the noise, a Wiener fit, and the default weight."""

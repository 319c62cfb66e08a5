"""Multi-threaded CPU kernels, compiled by Numba."""

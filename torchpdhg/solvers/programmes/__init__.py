"""Linear programmes and their kin: a sparse matrix, and functions that are piecewise linear or quadratic."""

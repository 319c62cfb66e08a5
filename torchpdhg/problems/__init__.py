"""Ready-made inverse problems and sparse regression, with the regularizers that they take."""

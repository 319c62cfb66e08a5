"""Fused iterations on plain tensors. `solvers/fused.py` decides when a problem matches one."""

"""Fused iterations and projectors on plain tensors. `solvers/fused/` decides when a problem matches one."""

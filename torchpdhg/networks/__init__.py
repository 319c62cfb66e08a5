"""Solver layers and unrolled networks that serve any modality. `torchpdhg.nn` holds their public names."""

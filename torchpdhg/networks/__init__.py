"""Layers and unrolled networks that serve any operator. `torchpdhg.nn` lists the public ones."""

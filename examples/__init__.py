"""Models stated from torchpdhg's public pieces. Run one with `python -m examples.NAME`."""

from torchpdhg.ct.formats import read_projections  # noqa: F401

from torchpdhg.ct.problem import reconstruct_cone_beam  # noqa: F401

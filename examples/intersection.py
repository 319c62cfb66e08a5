"""The nearest point in an intersection of convex sets; K stacks one identity for each set."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import Box, HalfSpace, L2Ball, SquaredL2
from torchpdhg.operators import Identity


def project(point, sets, **options):
    return pdhg.solve(SquaredL2(point), tuple(sets), tuple(Identity() for _ in sets), point, **options)


if __name__ == "__main__":
    sets = [Box(0, 0.8), L2Ball(1.0), HalfSpace(torch.tensor([1.0, -1.0, 0.0]), 0.1)]
    solution = project(torch.tensor([[2.0, 0.2, 1.0]]), sets)
    print(solution, solution.x)

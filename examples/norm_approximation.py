"""Norm approximation: min (ridge/2)‖x‖² + ‖Ax − b‖ in the 1-, 2- or ∞-norm."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, L2, Linf, SquaredL2


def approximate(A, b, norm, ridge, **options):
    distance = {1: L1, 2: L2, "inf": Linf}[norm]().translated(b)
    return pdhg.solve(SquaredL2(weight=ridge), distance, A, A.new_zeros(1, A.shape[1]), **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    A, b = torch.randn(100, 20), torch.randn(100)
    for norm in (1, 2, "inf"):
        print(norm, approximate(A, b, norm, 0.1))

"""A sum of norms: min ½‖Cx − d‖² + Σ‖Bᵢx‖₂."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L21, LeastSquares
from torchpdhg.operators import Custom, Matrix


def sum_of_norms(C, d, B, **options):
    """B is (blocks, rows, n); one product applies all the blocks."""
    tall = B.flatten(0, 1)
    K = Custom(lambda x: (x @ tall.T).unflatten(1, B.shape[:2]), lambda y: y.flatten(1) @ tall)
    return pdhg.solve(LeastSquares(Matrix(C), d), L21(dim=2), K, C.new_zeros(1, C.shape[1]), **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    C, B = torch.randn(2000, 1000), torch.randn(500, 10, 1000) / 10
    print(sum_of_norms(C, torch.randn(2000), B))

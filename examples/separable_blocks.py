"""Two blocks with a coupling constraint: min ½‖u − a‖² + ½‖v‖² + ‖Cv‖₁ subject to Au + Bv = b.

With method="dual_proximal_gradient" this is dual decomposition.
"""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, Point, SquaredL2
from torchpdhg.operators import Block, Matrix


def coupled(a, A, B, C, b, **options):
    K = Block([[Matrix(A), Matrix(B)], [None, Matrix(C)]])
    start = (A.new_zeros(1, A.shape[1]), B.new_zeros(1, B.shape[1]))
    return pdhg.solve((SquaredL2(a), SquaredL2()), (Point(b), L1()), K, start, **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    A, B, b = torch.randn(5, 20), 100 * torch.randn(5, 30), torch.randn(5)
    solution = coupled(torch.randn(20), A, B, torch.randn(10, 30), b)
    u, v = solution.x
    print(solution, f"\nconstraint violation {(A @ u[0] + B @ v[0] - b).norm():.1e}")

"""Basis pursuit denoising: min ‖x‖₁ subject to ‖Ax − b‖₂ ≤ ε."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, L2Ball


def basis_pursuit(A, b, epsilon, **options):
    return pdhg.solve(L1(), L2Ball(epsilon).translated(b), A, A.new_zeros(1, A.shape[1]), **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    A, x = torch.randn(60, 200), torch.randn(200) * (torch.rand(200) < 0.05)
    solution = basis_pursuit(A, A @ x + 0.01 * torch.randn(60), 0.1)
    print(solution, f"\nlargest error {(solution.x[0] - x).abs().max():.3f}")

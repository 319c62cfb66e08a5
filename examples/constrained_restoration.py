"""Restoration in a box, with the data term taken by its gradient: min ½‖Ax − b‖² + weight·TV(x), 0 ≤ x ≤ 1."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L21, Box, LeastSquares
from torchpdhg.operators import Convolution, Gradient


def restore(A, b, weight, **options):
    return pdhg.solve(Box(0, 1), L21(weight), Gradient(), b, smooth=LeastSquares(A, b), **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    image = torch.zeros(1, 48, 48)
    image[:, 12:36, 16:32] = 1
    blur = Convolution(torch.ones(5, 5) / 25, padding="reflect")
    solution = restore(blur, blur(image) + 0.02 * torch.randn_like(image), 0.005)
    print(solution, f"\nmean error {(solution.x - image).abs().mean():.4f}")

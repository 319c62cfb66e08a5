"""A matrix game: min over a simplex of max over a simplex of ⟨Ax, y⟩. The dual solution is the other player's."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import Conjugate, Simplex


def play(A, **options):
    return pdhg.solve(Simplex(), Conjugate(Simplex()), A, A.new_full((1, A.shape[1]), 1 / A.shape[1]), **options)


if __name__ == "__main__":
    solution = play(torch.tensor([[0.0, -1.0, 2.0], [1.0, 0.0, -1.0], [-2.0, 1.0, 0.0]]))
    print(solution, solution.x, solution.y)

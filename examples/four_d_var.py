"""Linear 4D-Var: min ½Σw(x − background)² + Σₜ‖H Mᵗx − yₜ‖² + weight·TV(x), with x ≥ 0.

The model is an ordinary function; autograd supplies its adjoint.
"""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, Bounded, SquaredL2
from torchpdhg.operators import Gradient


def observe(x, times):
    """Advect and diffuse round a ring, and read every third cell after each step."""
    readings = []
    for _ in range(times):
        x = 0.3 * x + 0.7 * x.roll(1, -1)
        readings.append(x[:, ::3])
    return torch.stack(readings, 1)


def assimilate(background, precision, readings, weight, **options):
    f = Bounded(SquaredL2(background, precision), lower=0)
    K = (lambda x: observe(x, readings.shape[1]), Gradient(1, "periodic"))
    return pdhg.solve(f, (SquaredL2(readings, 2.0), L1(weight)), K, background, **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    truth = (torch.arange(60) // 15 % 2).float()[None]
    background = truth + 0.3 * torch.randn_like(truth)
    solution = assimilate(background, 0.1, observe(truth, 6) + 0.02 * torch.randn(1, 6, 20), 0.05)
    print(solution, f"\nerror {(background - truth).norm():.2f} before, {(solution.x - truth).norm():.2f} after")

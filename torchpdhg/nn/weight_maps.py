"""Dynamic MRI by total variation, with a weight for each pixel, frame and direction that a network chooses."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_count
from torchpdhg.nn.stages import applied
from torchpdhg.nn.tasks import Task, returned
from torchpdhg.operators import Gradient
from torchpdhg.operators.frames import series
from torchpdhg.problems.dynamic import BLOCK, completed_weights, measured_series, reconstruct_dynamic_mri
from torchpdhg.solvers.solution import Solution

FIRST_ITERATIONS = 30
# A share of the peak. The weights for less noise than this gain little, and make the solves slow.
LEAST_NOISE = 0.015
# The logarithm of a map's factor on the default weight stays within this.
LARGEST_CHANGE = 5.0


class DynamicMRIReconstructor(Task):
    """`model(kspace, mask, maps)`: anisotropic TV in space and time with learned weight maps (Kofler et al. 2023).

    The arguments and the result are those of `reconstruct_dynamic_mri` for a Cartesian series, or have a batch axis
    before the frames. After a first solve with the default weights, each round reads maps from the last solution and
    solves with them. The result minimises a convex problem, so it holds nothing but what the data and TV give.

    Args:
        network: From (B, 16, frames, H, W) to the logarithms of three factors on the default weights, for the
            differences in time, down and across. `CNN(16, 3, ndim=3)` starts at factors of 1.
        rounds: How often maps are read. Training draws from 1 to this, and differentiates the last.
        iterations: Those of each round but the last, and in training of that too.
        tol: The tolerance of the last round outside training.

    >>> from torchpdhg.nn import CNN
    >>> model = DynamicMRIReconstructor(CNN(16, 3, width=4, ndim=3))
    >>> [tuple(each.shape) for each in model.weights(torch.randn(5, 1, 8, 8, dtype=torch.complex64))]
    [(5, 2, 8, 8), (5, 1, 8, 8)]
    """

    ndim = 3

    def __init__(self, network: nn.Module, rounds: int = 3, iterations: int = 15, tol: float = 1e-3) -> None:
        super().__init__(network)
        require_count(rounds, "rounds")
        require_count(iterations, "iterations")
        self.rounds, self.iterations, self.tol = rounds, iterations, tol

    def forward(self, kspace: Any, mask: Any = None, maps: Any = None, *, iterates: bool = False) -> Tensor:
        """The iterates are the solutions with constant weights and of each round."""
        if (kspace := as_tensor(kspace, "kspace")).ndim == 5:
            parts = ([None] * len(kspace) if each is None else each for each in (kspace, mask, maps))
            return torch.stack([self(*scan, iterates=iterates) for scan in zip(*parts, strict=True)], int(iterates))
        scan = _Scan.of(self._precision(kspace), mask, maps)
        solutions, weights = self._rounds(scan)
        limits = {"tol": 0, "max_iter": self.iterations} if self.training else {"tol": self.tol}
        return returned([each.x for each in (*solutions, scan.solved(weights, solutions[-1], **limits))], iterates)

    def weights(self, kspace: Any, mask: Any = None, maps: Any = None) -> tuple[Tensor, Tensor]:
        """The `weight` and `time_weight` of `reconstruct_dynamic_mri` with `regularizer="tv_aniso"`, for one series."""
        return _in_space_and_time(self._rounds(_Scan.of(self._precision(as_tensor(kspace, "kspace")), mask, maps))[1])

    def _rounds(self, scan: "_Scan") -> tuple[list[Solution], Tensor]:
        """The solutions before the last round, and its (3, frames, H, W) weights, which alone have a gradient."""
        solutions: list[Solution] = []
        weights, recording = scan.defaults, torch.is_grad_enabled()
        for later in reversed(range(int(torch.randint(self.rounds, ())) + 1 if self.training else self.rounds)):
            with torch.no_grad():
                start, count = (solutions[-1], self.iterations) if solutions else (None, FIRST_ITERATIONS)
                solutions.append(scan.solved(weights, start, tol=0, max_iter=count))
                features = scan.features(solutions[-1], weights)
            with torch.set_grad_enabled(recording and not later):
                logarithms = applied(self.network, features)
                if logarithms.shape != (1, 3, *features.shape[2:]):
                    raise ValueError(f"the network must give 3 channels at each pixel, not {tuple(logarithms.shape)}")
                weights = scan.defaults * (LARGEST_CHANGE * torch.tanh(logarithms[0] / LARGEST_CHANGE)).exp()
        return solutions, weights


class _Scan(NamedTuple):
    """One series, the norm of its operator, and its (3, 1, 1, 1) default weights: in time, down and across."""

    kspace: Tensor
    # What the mask leaves of it.
    masked: Tensor
    operator: Any
    gain: Tensor
    defaults: Tensor

    @staticmethod
    @torch.no_grad()
    def of(kspace: Tensor, mask: Any, maps: Any) -> "_Scan":
        measured = measured_series(kspace, mask, maps, None, None, False)
        gain, fit = measured.fitted()
        if fit.image.shape[1] > 1:
            raise ValueError("the model takes one set of coil maps")
        level = torch.maximum(measured.factor * fit.level, LEAST_NOISE * gain * tree.largest(fit.image.abs()))
        space, time = completed_weights(None, None, lambda: (gain, fit._replace(level=level)), "tv_aniso", BLOCK)
        defaults = kspace.real.new_tensor([time, space, space]).reshape(3, 1, 1, 1)
        return _Scan(kspace, measured.data, measured.operator, gain.max().to(defaults), defaults)

    def solved(self, weights: Tensor, start: Solution | None, **limits: Any) -> Solution:
        weight, time_weight = _in_space_and_time(weights)
        scan = {"mask": self.operator.mask, "maps": self.operator.maps, "regularizer": "tv_aniso"}
        return reconstruct_dynamic_mri(self.kspace, weight, time_weight=time_weight, init=start, **scan, **limits)

    def features(self, solution: Solution, weights: Tensor) -> Tensor:
        """The network's input. It does not depend on the scale or the phase of the scan."""
        A, x, step = self.operator, series(solution.x), tree.ratio(torch.ones_like(self.gain), self.gain**2)
        # A step on the data puts back some of the detail, and the noise, that TV took out.
        restored = x - step * series(A.adjoint(A(solution.x) - self.masked))
        # What stays still is seen best in the mean over time.
        still = restored.mean(2, keepdim=True).expand_as(x)
        slopes = [Gradient(ndim)(each)[:, :, 0] for each, ndim in [(x, 3), (restored, 3), (still, 2)]]
        sizes = tree.ratio(torch.cat([*slopes, x - still, x / 10], 1).abs(), step * self.defaults[1])
        # The dual variable shows where TV holds a difference at zero, and how firmly.
        dual = tree.ratio(solution.y[:, :, 0].abs(), weights)
        before = tree.ratio(weights, self.defaults, 1.0).log().expand_as(dual)
        return torch.cat([sizes.asinh() / 2 - 0.7, 2 * dual - 1, before / 2], 1)


def _in_space_and_time(weights: Tensor) -> tuple[Tensor, Tensor]:
    return weights[1:].transpose(0, 1), weights[0, :, None]

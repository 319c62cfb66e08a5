"""The test of whether an image behind a blur has stopped moving.

With a bound such as x ≥ 0, light gathers into points that are far narrower than the blur. That takes hundreds of
iterations and hardly changes the objective, most of which is the noise of the empty field.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.blur import find_bounded_blur_margins
from torchpdhg.solvers.problem import Problem

# A flat image has no contrast to be judged by, so this share of its norm counts as contrast.
LEAST_CONTRAST = 0.01
# A warm start counts as this many iterations, about as many as a bead takes to gather most of its light.
HEAD_START = 100


class Drift(NamedTuple):
    """The part of x that the data show, as it was at the last stopping test; None where the test does not apply."""

    image: Tensor | None
    iteration: int
    margins: tuple[tuple[int, int], ...] = ()
    # Which samples of a warm start had met this solve's tolerance.
    was_optimal: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tree, tol: float, was_optimal: Tensor | None = None) -> "Drift":
        margins = find_bounded_blur_margins(problem.f, problem.g, problem.K, problem.h) if tol > 0 else None
        return Drift(None, 0) if margins is None else Drift(_inside(x, margins), 0, margins, was_optimal)

    def after(self, x: Tree, iteration: int, tol: float) -> tuple["Drift", Tensor | None]:
        """The next record, and the samples that are within √tol of where they are heading; None for all.

        A distance that falls as 1/k is k times its fall in one iteration.
        """
        if self.image is None or iteration == self.iteration:
            return self, self.was_optimal
        with torch.no_grad():
            image = _inside(x, self.margins)
            age = iteration + HEAD_START * (self.was_optimal is not None)
            distance = tree.norm(image - self.image) * age / (iteration - self.iteration)
            contrast = tree.norm(image - image.mean(tuple(range(1, image.ndim)), keepdim=True))
            moving = distance > math.sqrt(tol) * (contrast + LEAST_CONTRAST * tree.norm(image))
        return self._replace(image=image, iteration=iteration), ~moving


def _inside(x: Tree, margins: tuple[tuple[int, int], ...]) -> Tensor:
    image = tree.first(x).detach()
    for axis, (before, after) in enumerate(margins, -len(margins)):
        image = image.narrow(axis, before, image.shape[axis] - before - after)
    return image.clone()

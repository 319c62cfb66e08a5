"""Completing the measurements round a free border, for plug-and-play."""

from collections.abc import Callable
from typing import Any

from torchpdhg.core.scalars import is_number
from torchpdhg.operators import Crop
from torchpdhg.operators.base import Composition
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.plug_and_play import PlugAndPlay
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.solution import Solution

# TV is solved to this many times the tolerance, within these limits. Ten times closer gains at most 0.2 dB.
LOOSER, CLOSEST_TOL, LOOSEST_TOL = 10, 1e-7, 1e-3


def fill_free_border(problem: Inverse, weight: Any, restore: Callable[[Inverse], Solution]) -> Inverse:
    """Give plug-and-play the measurements that a crop has cut off, as a TV reconstruction by `restore` predicts them.

    Conjugate gradients need hundreds of steps to settle a border that is not measured, and until then it rings. With
    the crop gone, each step on the data is one exact FFT. Any other problem comes back as it is.
    """
    A, settings = problem.A, problem.settings
    cropped = problem.images.margins and isinstance(A, Composition) and isinstance(A.outer, Crop)
    if not (cropped and isinstance(settings.regularizer, PlugAndPlay) and problem.is_least_squares):
        return problem
    assert isinstance(A, Composition)
    # Plug-and-play's weight is a noise level.
    noise = weight if settings.noise is None and is_number(weight) else settings.noise
    options = SolverOptions(tol=min(max(LOOSER * settings.solver.tol, CLOSEST_TOL), LOOSEST_TOL))
    rough = restore(
        problem.replace(settings=Settings(ndim=settings.ndim, bounds=settings.bounds, noise=noise, solver=options))
    )
    predicted = A.inner(problem.get_uncropped(rough))
    if weight is None:
        # The predicted part has no noise to read.
        settings = settings._replace(noise=rough.noise_model)
    return problem.replace(A=A.inner, y=predicted + A.outer.adjoint(problem.y - A.outer(predicted)), settings=settings)

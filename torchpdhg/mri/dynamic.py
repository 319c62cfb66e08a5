"""MRI of a series of frames, reconstructed together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device, require_nonnegative
from torchpdhg.core.devices import is_readable, wrap_solver_call
from torchpdhg.core.layout import Images
from torchpdhg.core.linalg import quantise, solve_cg
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.estimation.noise_level import check_noise
from torchpdhg.estimation.weights import fidelity_factor, noise_of
from torchpdhg.functions import L1, L21, LeastSquares
from torchpdhg.functions.simplify import absorb_weights
from torchpdhg.kernels.tv import align_axes
from torchpdhg.mri.frames import Frames, LocalNuclear, as_series
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.maps import estimate_maps
from torchpdhg.mri.misfit import Fit
from torchpdhg.mri.non_cartesian import as_samples, is_non_cartesian
from torchpdhg.mri.problem import (
    ERROR_FACTOR,
    Measurement,
    cartesian_measurement,
    compute_default_weight,
    non_cartesian_measurement,
    require_trajectory,
    warn_of_misfit,
)
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.keywords import check_options, list_keywords
from torchpdhg.problems.priors import REGULARIZERS, Settings, check_regularizer
from torchpdhg.problems.reconstruction import compute_first_guess
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.restoration import restored
from torchpdhg.solvers.solution import Solution

# The default weight and time_weight, as multiples of the weight for TV on a single frame.
MULTIPLES = {"tv": (0.5, 2.2), "tv_aniso": (0.35, 1.7), "llr": (1.5, 0.0), "tv_llr": (0.3, 1.2)}
# The regularizers that read each setting.
TAKERS = dict.fromkeys(("time_weight", "spacing"), ("tv", "tv_aniso", "tv_llr")) | {"block": ("llr", "tv_llr")}
# The kernels take the ratio of the two weights as a voxel's size, which cannot be zero or infinite.
LEAST_RATIO = 1e-7
BLOCK, STILL_STEPS = 8, 4


@wrap_solver_call
def reconstruct_dynamic_mri(
    kspace: Any,
    weight: Any = None,
    *,
    time_weight: Any = None,
    noise: Any = None,
    mask: Any = None,
    maps: Any = None,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    compensate: bool | None = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    block: int = BLOCK,
    spacing: Sequence[float] | None = None,
    check: bool = True,
    **options: Any,
) -> Solution:
    """Minimise Σₜ ½‖Aₜxₜ − kspaceₜ‖² + R(x), with each Aₜ as in `reconstruct_mri`. x is (frames, 1, H, W).

    Args:
        kspace: Complex (frames, coils, H, W), or (frames, coils, *samples) with a trajectory.
        weight, time_weight: Numbers, or maps that broadcast against x, which may require a gradient. `weight` may also
            be (frames, 2, H, W), for the differences down and across. None chooses each from the data.
        mask: (frames, H, W), or any other shape that broadcasts against kspace. None reads it from the zeros.
        maps: (coils, H, W), or one such for each frame. None estimates them from the average over time.
        trajectory, shape: (frames, *samples, 2), as `mri.bin_frames` gives it, or (*samples, 2) for all frames alike.
        noise, compensate, check: As in `reconstruct_mri`.
        regularizer: With ∇ the differences in space and ∂ those in time, `"tv"` is Σ‖(weight·∇x, time_weight·∂x)‖₂ and
            `"tv_aniso"` is weight·‖∇x‖₁ + time_weight·‖∂x‖₁. `"llr"` is locally low rank: weight times the sum of the
            nuclear norms of the blocks. `"tv_llr"` is weight·Σ‖∇x‖₂ plus time_weight times that sum. A
            `Function` or a pair `(g, K)`, as in `denoise`, sees x as (1, 1, frames, H, W) and takes no time_weight. A
            learned regularizer, or a shipped denoiser in `PlugAndPlay`, sees each frame alone.
        fidelity: As in `reconstruct_mri`. A `Function` sees the residual as (1, frames, coils, …).
        block: The side of a block, in pixels.
        spacing: The height and width of a pixel.
        **options: As in `solve`.

    >>> from torchpdhg.operators import FFT
    >>> reconstruct_dynamic_mri(FFT()(torch.rand(5, 1, 8, 8)), 0.01, time_weight=0.02).x.shape
    torch.Size([5, 1, 8, 8])
    """
    check_options("reconstruct_dynamic_mri", options, KEYWORDS)
    require_trajectory("reconstruct_dynamic_mri", trajectory, compensate)
    regularizer = check_regularizer(regularizer, MULTIPLES)
    require_count(block, "block")
    _require_applicable(regularizer, time_weight=time_weight, spacing=spacing, block=None if block == BLOCK else block)
    scan = measured_series(kspace, mask, maps, trajectory, shape, weight is None if compensate is None else compensate)
    if check and options.get("tol") != 0 and is_readable(scan.data):
        warn_of_misfit(scan, fitted=weight is None, estimated=maps is None)
    A, start = compute_first_guess(Frames(scan.operator), scan.data[None])
    start = _still_image(LeastSquares(A, scan.data[None]), start)
    images = _Series(start, tuple(start[0].transpose(0, 1).shape), start.dtype, "the series")
    problem = Inverse(
        A,
        scan.data[None],
        images,
        fidelity,
        noise_rule=lambda: scan.noise(scan.fitted()[1], regularizer).median()[None],
        error_factor=ERROR_FACTOR,
        noise_factor=torch.as_tensor(scan.factor).median(),
    )
    if not isinstance(regularizer, str):
        weight = None if weight is None else _checked(weight, "weight", images)
        return restored(problem, weight, Settings(regularizer, ndim=3, noise=noise), options)

    def with_noise() -> tuple[Tensor, Fit]:
        gain, fit = scan.fitted()
        return gain, fit._replace(level=scan.factor * (fit.level if noise is None else check_noise(noise, problem.y)))

    given = weight, time_weight
    weight, time_weight = completed_weights(weight, time_weight, with_noise, regularizer, block)
    level = None
    if given[0] is None or (given[1] is None and time_weight is not None):
        level = noise_of(problem, noise, problem.measured(2)).detach()
    if level is not None and fidelity != "l2":
        factor = float(fidelity_factor(problem, problem.noise_factor * level))
        weight, time_weight = (
            new and new * factor if old is None else old for old, new in zip(given, (weight, time_weight))
        )
    weight = _checked(weight, "weight", images, by_direction=regularizer != "llr")
    time_weight = _checked(0.0 if time_weight is None else time_weight, "time_weight", images)
    terms = _terms(regularizer, weight, time_weight, spacing, block, start)
    solution = restored(problem, 1.0, Settings(terms, ndim=3), options)
    weights = weight if regularizer == "llr" else (weight, time_weight)
    return replace(solution, weight=tree.detach(weights), noise=level)


KEYWORDS = ("weight", *list_keywords(reconstruct_dynamic_mri))


def takes_spacing(word: str) -> bool:
    """Whether a named regularizer, of one frame or of a series, reads the size of a pixel."""
    return word in TAKERS["spacing"] or (word in REGULARIZERS and "spacing" in REGULARIZERS[word].settings)


def _require_applicable(regularizer: Any, **settings: Any) -> None:
    """Refuse a setting that the regularizer does not read."""
    for name, value in settings.items():
        if value is not None and not (isinstance(regularizer, str) and regularizer in TAKERS[name]):
            takers = " or ".join(map(repr, TAKERS[name]))
            advice = "drop it" if isinstance(regularizer, str) else "give it to your own operator"
            raise ValueError(f"reconstruct_dynamic_mri(): {name}= shapes only regularizer={takers}; {advice}")


def _terms(name: str, space: Any, time: Any, spacing: Any, block: int, like: Tensor) -> Any:
    """A named regularizer as the objects that `regularizer=` takes."""
    if "llr" in name and isinstance(low_rank := space if name == "llr" else time, Tensor) and low_rank.ndim:
        raise ValueError("the weight of the low rank is that of whole blocks in all frames, and cannot be a map")
    if name == "llr":
        return LocalNuclear(space, block)
    if name != "tv_llr":
        return _variation(name, space, time, spacing, like)
    g, K = _variation(name, space, 0.0, spacing, like)
    return (g, LocalNuclear(time, block)), (K, None)


class _Series(Images):
    """The frames come first for the caller, and after the sets of maps for the solver."""

    def restore(self, x: Tensor) -> Tensor:
        return x[0].transpose(0, 1)

    def stack(self, x: Tensor) -> Tensor:
        return as_series(x)

    def align(self, value: Any, name: str) -> Tensor:
        tensor = as_tensor(value, name)
        require_broadcast(tensor, name, self.shape, self.name)
        return as_series(align_axes(tensor, self.data[0]))

    def align_directions(self, value: Any, ndim: int) -> None:
        return None


def measured_series(
    kspace: Any, mask: Any, maps: Any, trajectory: Any, shape: Sequence[int] | None, compensate: bool
) -> Measurement:
    if is_non_cartesian(trajectory, shape, mask):
        samples = as_samples(kspace, trajectory, shape, framed=True)
        if len(samples.transform.shape) != 2:
            raise ValueError("trajectory has 3 coordinates, but a series is of 2-D frames; pass a slice at a time")
        return non_cartesian_measurement(
            samples, samples.estimated_maps(pooled=True) if maps is None else maps, compensate
        )
    scan = as_kspace(kspace)
    if len(scan.shape) != 4:
        raise ValueError(f"kspace has shape {scan.shape}, but a series is (frames, coils, H, W), even for one coil")
    if mask is not None and (mask := as_tensor(mask, "mask")).ndim == 3:
        mask = mask[:, None]
    if maps is None and scan.shape[1] > 1:
        sampled = (as_mask(mask, scan) != 0).expand(scan.shape)
        maps = estimate_maps((scan.data * sampled).sum(0) / sampled.sum(0).clamp_min(1), ndim=2)
    return cartesian_measurement(scan, mask, maps)


def completed_weights(
    weight: Any, time_weight: Any, fitted: Callable[[], tuple[Tensor, Fit]], regularizer: str, block: int
) -> tuple[Any, Any]:
    """With a default for each that is None and that the regularizer has."""
    if weight is not None and (time_weight is not None or regularizer == "llr"):
        return weight, time_weight
    gain, fit = fitted()
    each = compute_default_weight(gain, fit, "tv")
    single, (space, time) = float(each.sum() / (each > 0).sum().clamp_min(1)), MULTIPLES[regularizer]
    # The singular values of noise reach the sum of the roots of a matrix's two sides.
    reach = block + len(fit.image) ** 0.5
    if regularizer == "llr":
        return single * space * reach, None
    time = time * reach if regularizer == "tv_llr" else time
    return single * space if weight is None else weight, single * time if time_weight is None else time_weight


def _still_image(fit: LeastSquares, like: Tensor) -> Tensor:
    """The one image that fits all the frames, which together sample far more than any one does."""

    def normal(image: Tensor) -> Tensor:
        return fit.operator.normal(image.expand_as(like)).mean(2, keepdim=True)

    back_projection = fit.back_project_target(like).mean(2, keepdim=True)
    size = quantise(tree.largest(back_projection.abs()).clamp_min(1e-37), 1)
    return (
        tree.scale(solve_cg(normal, tree.divide(back_projection, size), None, STILL_STEPS), size)
        .expand_as(like)
        .clone()
    )


def _checked(weight: Any, name: str, images: Images, by_direction: bool = False) -> Any:
    """A number, a scalar with a gradient, or a map with the four axes of x."""
    weight = weight if is_number(weight) else as_tensor(weight, name)
    require_nonnegative(weight, name)
    if not isinstance(weight, Tensor) or weight.numel() == 1:
        return weight.reshape(()) if isinstance(weight, Tensor) and weight.requires_grad else float(weight)
    frames, sets, *space = images.shape
    weight = weight[:, None] if weight.ndim == 3 else weight
    directions = by_direction and sets == 1 and weight.ndim == 4 and weight.shape[1] == 2
    if weight.ndim == 1:
        raise ValueError(f"{name} has shape {tuple(weight.shape)}; pass one number, or a map of shape {images.shape}")
    require_broadcast(weight, name, (frames, 2 if directions else sets, *space), images.name)
    require_device(weight, name, images.data, "kspace")
    return align_axes(weight, images.data[0])


def _variation(name: str, space: Any, time: Any, spacing: Any, like: Tensor) -> tuple[Any, LinearOperator]:
    pixel, norm = as_spacing(spacing, 2) or (1.0, 1.0), L1 if name == "tv_aniso" else lambda weight: L21(weight, (1, 2))
    if isinstance(space, Tensor) or isinstance(time, Tensor):
        time, space = (as_series(align_axes(weight, like[0])) for weight in (time, space))
        in_space = space.split(1, 1) if space.shape[1] > like.shape[1] else (space, space)
        weights = torch.stack(torch.broadcast_tensors(time, *in_space), 1)
        return absorb_weights(norm(1.0), Gradient(3, spacing=(1.0, *pixel)), weights)
    larger = max(space, time)
    time, space = (max(weight / (larger or 1), LEAST_RATIO) for weight in (time, space))
    return norm(larger), Gradient(3, spacing=(1 / time, pixel[0] / space, pixel[1] / space))

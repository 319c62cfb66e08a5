"""The table of named regularizers. A new one is a builder and an entry here, and needs no other change.

The command line lists the names without importing torch, so each builder imports what it needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from torchpdhg.core.scalars import is_number

if TYPE_CHECKING:
    from torch import Tensor

    from torchpdhg.core.layout import Images
    from torchpdhg.functions import Function
    from torchpdhg.operators import LinearOperator
    from torchpdhg.problems.settings import Settings

    Weight = Tensor | float
    Terms = tuple[Function, LinearOperator]

# Huber's default width, as a share of the start image's standard deviation.
HUBER_SHARE = 0.05


class Regularizer(NamedTuple):
    """A built-in regularizer g(Kx): a function that builds g and K, its default weight, and the options it takes."""

    build: Callable[[Images, Weight, Settings], Terms]
    # The default weight, as a multiple of TV's.
    weight: float
    # Whether the channels share one norm, unless `per_channel` is set.
    joins_channels: bool
    # The fields of `Settings` that shape it. A call that gives those of another regularizer is refused.
    settings: tuple[str, ...]
    # Whether it is a norm of first differences. Clamping x to an interval never raises such a one.
    first_order: bool = False


def align_with_bands(images: Images, weight: Weight) -> Any:
    """Reshape a per-pixel regularization weight to broadcast against gradients or wavelet bands of the padded image."""
    from torchpdhg.kernels.tv import is_per_sample

    if isinstance(weight, (int, float)):
        return weight
    if weight.ndim > images.data.ndim:
        return images.extend(weight)
    return (weight if is_per_sample(weight) else images.extend(weight))[:, None]


def lay_along_channels(images: Images, value: Any, settings: Settings, name: str = "weight") -> Any:
    """Under `per_channel`, reshape a list of values, one for each channel, to broadcast against the images.

    A list never means the samples there, or its meaning would change with the size of the batch.
    """
    if not settings.per_channel or value is None or is_number(value) or images.count_channels(settings.ndim) == 1:
        return value
    from torchpdhg.core.checks import as_tensor

    tensor, channels = as_tensor(value, name), images.data.shape[-settings.ndim - 1]
    if tensor.ndim != 1:
        return value
    if len(tensor) not in (1, channels):
        raise ValueError(
            f"{name} has {len(tensor)} entries but {images.name} has {channels} channels; with per_channel=True pass "
            f"one for each channel, or for each sample a tensor of shape (B{', 1' * (images.data.ndim - 1)})"
        )
    return tensor.reshape(-1, *[1] * settings.ndim)


def _scale_by_ratio(images: Images, weight: Weight, settings: Settings, name: str) -> Weight:
    """Multiply a weight by the ratio that `settings` holds under `name`, which may be a list as a weight may."""
    ratio = getattr(settings, name)
    if is_number(ratio) or getattr(ratio, "ndim", None) == 0:
        return weight * ratio
    return weight * images.weight(lay_along_channels(images, ratio, settings, name), name)


def _differs_inside_norm(weight: Weight | None, axes: range, images: Images) -> bool:
    """Whether a weight differs between the directions or the channels that share a norm over the gradient's `axes`."""
    shape = getattr(weight, "shape", ())
    shape = shape if len(shape) > images.data.ndim else (1, 1, *shape[1:])
    return any(length > 1 for length in shape[axes.start : axes.stop])


def _list_norm_axes(images: Images, settings: Settings, weight: Weight | None = None) -> range:
    """List the axes of an image's gradient over which isotropic TV takes its norm: the directions and any channels.

    Raise an error if `weight` differs between channels that share it.
    """
    axes = range(1, 2 if settings.per_channel else images.data.ndim - settings.ndim + 1)
    if _differs_inside_norm(weight, axes, images):
        raise ValueError(
            f"the channels of {settings.name!r} share one norm, so weight must be the same for all of them, unless "
            "per_channel=True"
        )
    return axes


def _make_gradient(settings: Settings) -> LinearOperator:
    from torchpdhg.operators import Gradient

    return Gradient(settings.ndim, settings.boundary, settings.spacing)


def _build_tv(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L21
    from torchpdhg.functions.simplify import absorb_weights

    aligned, axes, K = align_with_bands(images, weight), _list_norm_axes(images, settings), _make_gradient(settings)
    if _differs_inside_norm(weight, axes, images):
        return absorb_weights(L21(1.0, axes), K, aligned)
    return L21(aligned, axes), K


def _build_anisotropic_tv(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L1

    return L1(align_with_bands(images, weight)), _make_gradient(settings)


def _build_huber(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torch.linalg import vector_norm

    from torchpdhg.functions import Huber

    if settings.delta is None:
        x, first = images.data, -settings.ndim if settings.per_channel else 1 - images.data.ndim
        axes, count = tuple(range(first, 0)), math.prod(x.shape[first:])
        delta = HUBER_SHARE * (vector_norm(x - x.mean(axes, keepdim=True), dim=axes, keepdim=True) / count**0.5)
    else:
        delta = images.weight(lay_along_channels(images, settings.delta, settings, "delta"), "delta")
    shared = _list_norm_axes(images, settings, weight)
    return Huber(align_with_bands(images, weight), align_with_bands(images, delta), shared), _make_gradient(settings)


def _build_tgv(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L21, SeparableSum
    from torchpdhg.operators.block import SecondOrder

    second = _scale_by_ratio(images, weight, settings, "tgv_ratio")
    axes = _list_norm_axes(images, settings, second)
    g = SeparableSum(L21(align_with_bands(images, weight), axes), L21(align_with_bands(images, second), axes))
    return g, SecondOrder(settings.ndim, settings.boundary, settings.spacing)


def _build_wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L1
    from torchpdhg.operators import Wavelet

    if any(length > 1 for length in getattr(weight, "shape", ())[-settings.ndim :]):
        raise ValueError("wavelet coefficients are not pixels, so weight cannot be a map; pass one per sample")
    levels = 3 if settings.levels is None else settings.levels
    return L1(weight), Wavelet(settings.wavelet or "db4", levels, settings.ndim)


def _build_stationary_wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L1
    from torchpdhg.operators import StationaryWavelet

    # Once every shift counts, shorter filters do as well.
    levels = 2 if settings.levels is None else settings.levels
    return L1(align_with_bands(images, weight)), StationaryWavelet(settings.wavelet or "db2", levels, settings.ndim)


def _build_tv_wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    from torchpdhg.functions import L21, SeparableSum
    from torchpdhg.operators import Stack

    sparsity, wavelet = _build_wavelet(images, _scale_by_ratio(images, weight, settings, "wavelet_ratio"), settings)
    variation = L21(align_with_bands(images, weight), _list_norm_axes(images, settings))
    return SeparableSum(variation, sparsity), Stack(_make_gradient(settings), wavelet)


OF_DIFFERENCES, OF_WAVELETS = ("boundary", "spacing"), ("wavelet", "levels")
REGULARIZERS = {
    "tv": Regularizer(_build_tv, 1.0, True, OF_DIFFERENCES, first_order=True),
    "tv_aniso": Regularizer(_build_anisotropic_tv, 0.8, False, OF_DIFFERENCES, first_order=True),
    "huber": Regularizer(_build_huber, 1.0, True, (*OF_DIFFERENCES, "delta"), first_order=True),
    "tgv": Regularizer(_build_tgv, 1.0, True, (*OF_DIFFERENCES, "tgv_ratio")),
    "wavelet": Regularizer(_build_wavelet, 1.7, False, OF_WAVELETS),
    "ti_wavelet": Regularizer(_build_stationary_wavelet, 1.7, False, OF_WAVELETS),
    "tv_wavelet": Regularizer(_build_tv_wavelet, 0.7, True, (*OF_DIFFERENCES, *OF_WAVELETS, "wavelet_ratio")),
}

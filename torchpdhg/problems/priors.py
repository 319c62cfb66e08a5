"""The argument `regularizer=`: a word from one table, a function of x, a pair (g, K), or a prior with a network."""

import os
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.layout import Images
from torchpdhg.core.module import get_kind
from torchpdhg.core.scalars import require_choice
from torchpdhg.functions import L1, L21, Function, Huber, SeparableSum, Zero
from torchpdhg.functions.simplify import GROUP_NORMS, absorb_weights, decompose_function, reweight, scale_function
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.model_files.records import list_shipped_models
from torchpdhg.operators import Gradient, LinearOperator, Stack, StationaryWavelet, Wavelet
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.block import SecondOrder
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.simplify import is_identity
from torchpdhg.problems.learned_regularizer import LearnedRegularizer, load_regularizer
from torchpdhg.problems.plug_and_play import PlugAndPlay
from torchpdhg.solvers.arguments import as_function

# Huber's default width, as a share of the start image's standard deviation.
HUBER_SHARE = 0.05

Weight = Tensor | float
Terms = tuple[Function, LinearOperator]


class Settings(NamedTuple):
    """The keywords that shape the regularizer; every other keyword belongs to `solve`."""

    regularizer: Any = "tv"
    ndim: int = 2
    bounds: tuple[Any, Any] | None = None
    noise: Any = None
    boundary: str = "neumann"
    spacing: Any = None
    delta: Any = None
    tgv_ratio: float = 2.0
    wavelet: str | None = None
    levels: int | None = None
    wavelet_ratio: float = 0.5


SHAPING = ("boundary", "spacing", "delta", "tgv_ratio", "wavelet", "levels", "wavelet_ratio")


class Prior(NamedTuple):
    """weight·R(x), as g(Kx)."""

    g: Function
    K: LinearOperator
    first_order: bool


class Regularizer(NamedTuple):
    build: Callable[[Images, Weight, Settings], Terms]
    # The default weight in MRI, as a multiple of the rule in `problems/mri.py`.
    mri_weight: float
    # The default weight elsewhere, as a multiple of TV's, and whether the channels share one norm.
    weight: float
    joins_channels: bool
    # Those of `SHAPING` that it reads.
    settings: tuple[str, ...]
    # Whether it is a norm of first differences. Clamping x to an interval never raises such a one.
    first_order: bool = False


def _gradient(settings: Settings) -> Gradient:
    return Gradient(settings.ndim, settings.boundary, settings.spacing)


def _shared(images: Images, settings: Settings, weight: Weight | None = None) -> range:
    """The axes of the directions and of any channels, which share one norm and so one weight."""
    if _differs_by_channel(weight, settings):
        name = settings.regularizer
        raise ValueError(f"the channels of {name!r} share one norm, so weight must be the same for all of them")
    return range(1, images.data.ndim - settings.ndim + 1)


def _differs_by_channel(weight: Weight | None, settings: Settings) -> bool:
    return isinstance(weight, Tensor) and any(length > 1 for length in weight.shape[1 : -settings.ndim])


def _spread(images: Images, value: Weight) -> Any:
    """A map, with an axis for the directions or bands."""
    if not isinstance(value, Tensor):
        return value
    if value.ndim > images.data.ndim:
        return images.extend(value)
    return (value if is_per_sample(value) else images.extend(value))[:, None]


def _tv(images: Images, weight: Weight, settings: Settings) -> Terms:
    if _differs_by_channel(weight, settings):
        return absorb_weights(L21(1.0, _shared(images, settings)), _gradient(settings), _spread(images, weight))
    return L21(_spread(images, weight), _shared(images, settings)), _gradient(settings)


def _tv_aniso(images: Images, weight: Weight, settings: Settings) -> Terms:
    return L1(_spread(images, weight)), _gradient(settings)


def _huber(images: Images, weight: Weight, settings: Settings) -> Terms:
    if settings.delta is None:
        x, axes = images.data, tuple(range(1, images.data.ndim))
        deviation = (
            torch.linalg.vector_norm(x - x.mean(axes, keepdim=True), dim=axes, keepdim=True) / x[0].numel() ** 0.5
        )
        delta = HUBER_SHARE * deviation
    else:
        delta = images.weight(settings.delta, "delta")
    return Huber(_spread(images, weight), _spread(images, delta), _shared(images, settings, weight)), _gradient(
        settings
    )


def _tgv(images: Images, weight: Weight, settings: Settings) -> Terms:
    spread, shared = _spread(images, weight), _shared(images, settings, weight)
    g = SeparableSum(L21(spread, shared), L21(spread * settings.tgv_ratio, shared))
    return g, SecondOrder(settings.ndim, settings.boundary, settings.spacing)


def _wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    if isinstance(weight, Tensor) and any(length > 1 for length in weight.shape[-settings.ndim :]):
        raise ValueError("wavelet coefficients are not pixels, so weight cannot be a map; pass one per sample")
    levels = 3 if settings.levels is None else settings.levels
    return L1(weight), Wavelet(settings.wavelet or "db4", levels, settings.ndim)


def _ti_wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    # Once every shift counts, shorter filters do as well.
    levels = 2 if settings.levels is None else settings.levels
    return L1(_spread(images, weight)), StationaryWavelet(settings.wavelet or "db2", levels, settings.ndim)


def _tv_wavelet(images: Images, weight: Weight, settings: Settings) -> Terms:
    sparsity, wavelet = _wavelet(images, weight * settings.wavelet_ratio, settings)
    variation = L21(_spread(images, weight), _shared(images, settings))
    return SeparableSum(variation, sparsity), Stack(_gradient(settings), wavelet)


OF_DIFFERENCES, OF_WAVELETS = ("boundary", "spacing"), ("wavelet", "levels")
REGULARIZERS = {
    "tv": Regularizer(_tv, 0.22, 1.0, True, OF_DIFFERENCES, first_order=True),
    "tv_aniso": Regularizer(_tv_aniso, 0.18, 0.8, False, OF_DIFFERENCES, first_order=True),
    "huber": Regularizer(_huber, 0.22, 1.0, True, (*OF_DIFFERENCES, "delta"), first_order=True),
    "tgv": Regularizer(_tgv, 0.18, 1.0, True, (*OF_DIFFERENCES, "tgv_ratio")),
    "wavelet": Regularizer(_wavelet, 0.37, 1.7, False, OF_WAVELETS),
    "ti_wavelet": Regularizer(_ti_wavelet, 0.55, 1.7, False, OF_WAVELETS),
    "tv_wavelet": Regularizer(_tv_wavelet, 0.13, 0.7, True, (*OF_DIFFERENCES, *OF_WAVELETS, "wavelet_ratio")),
}


def split_settings(options: dict[str, Any], **named: Any) -> tuple[Settings, dict[str, Any]]:
    """The settings, and the other options. A public call goes through `parse_keywords`, which checks them all."""
    settings = Settings(**named, **{key: options[key] for key in Settings._fields if options.get(key) is not None})
    require_choice(settings.boundary, ("neumann", "periodic"), "boundary")
    settings = settings._replace(regularizer=check_regularizer(settings.regularizer, REGULARIZERS))
    return settings, {key: value for key, value in options.items() if key not in Settings._fields}


def check_regularizer(given: Any, words: Collection[str]) -> Any:
    """One of the words, a function, a pair, a `LearnedRegularizer` or a `PlugAndPlay`."""
    pair = isinstance(given, (tuple, list)) and len(given) == 2 and isinstance(given[0], (Function, tuple, list))
    if pair or isinstance(given, Function) or has_network(given) or (isinstance(given, str) and given in words):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and names_model(given)):
        return load_regularizer(given)
    also = "a Function or a pair (g, K), or a LearnedRegularizer or its file; a denoiser goes in PlugAndPlay(denoiser)"
    require_choice(given, [*words, "learned"], "regularizer", also)
    return given


def names_model(word: str) -> bool:
    return word in list_shipped_models() or word.endswith((".pt", ".ckpt")) or os.path.isfile(word)


def has_network(regularizer: Any) -> bool:
    return isinstance(regularizer, (LearnedRegularizer, PlugAndPlay))


def build_prior(images: Images, weight: Weight, settings: Settings) -> Prior:
    """`weight` is as `Images.weight` or `Images.by_direction` gives it."""
    given, directed = settings.regularizer, isinstance(weight, Tensor) and weight.ndim > images.data.ndim
    if directed and given not in ("tv", "tv_aniso") and isinstance(given, str):
        raise ValueError(f"{given!r} takes no weight for each direction; use regularizer='tv' or 'tv_aniso'")
    if isinstance(given, str):
        return Prior(*REGULARIZERS[given].build(images, weight, settings), REGULARIZERS[given].first_order)
    x, (g, K) = images.extend(images.data), (given, None) if isinstance(given, Function) else given
    if isinstance(K, Function):
        raise TypeError("regularizer=(g, K) takes an operator for K; for a sum of two terms pass ((g1, g2), (K1, K2))")
    g, K = decompose_function(as_function(g, "the regularizer"), as_operator(K, x, "the regularizer's K"), x)
    image, norm = make_range_zeros(K, x), get_kind(g) in GROUP_NORMS
    first_order = norm and K.traits.gradient_order == 1
    if not isinstance(weight, Tensor):
        g = scale_function(g, weight, image) if weight else Zero()
    elif directed:
        if not (norm and image.ndim == weight.ndim and image.shape[1] == settings.ndim):
            raise ValueError("weight can have a map for each direction only for L1 or L21 of a Gradient")
        g, K = absorb_weights(g, K, images.extend(weight))
    elif is_per_sample(weight):
        g = scale_function(g, weight.reshape(-1), image)
    elif (
        norm and image.shape[-settings.ndim :] == x.shape[-settings.ndim :] and (is_identity(K) or not K.traits.unitary)
    ):
        g = reweight(g, _spread(images, weight) if image.ndim > x.ndim else images.extend(weight))
    else:
        raise ValueError(
            "weight can be a map only for L1, L21 or Huber at each pixel; put the map inside your function"
        )
    return Prior(g, K, first_order)

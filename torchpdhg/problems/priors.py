"""The argument `regularizer=`: a name, a function of x, a pair (g, K), or a prior with a network."""

import os
from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core.layout import Images
from torchpdhg.core.module import get_kind
from torchpdhg.core.scalars import require_choice
from torchpdhg.functions import Function, Zero
from torchpdhg.functions.simplify import GROUP_NORMS, absorb_weights, decompose_function, reweight, scale_function
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.model_files import list_shipped_models
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.simplify import is_identity
from torchpdhg.problems.learned_regularizer import LearnedRegularizer, load_regularizer
from torchpdhg.problems.plug_and_play import PlugAndPlay
from torchpdhg.problems.regularizers import REGULARIZERS, align_with_bands
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import as_function


class Prior(NamedTuple):
    """A weighted regularizer g(Kx), and a flag for whether it is a norm of the image gradient (total variation)."""

    g: Function
    K: LinearOperator
    first_order: bool = False


def check_regularizer(given: Any, words: Collection[str]) -> Any:
    """Validate a `regularizer=` argument, and load the model if it names a learned one.

    `words` lists the names of the built-in regularizers that are allowed.
    """
    pair = isinstance(given, (tuple, list)) and len(given) == 2 and isinstance(given[0], (Function, tuple, list))
    if pair or isinstance(given, Function) or has_network(given) or (isinstance(given, str) and given in words):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and _is_model_name(given)):
        return load_regularizer(given)
    also = "a Function or a pair (g, K), or a LearnedRegularizer or its file; a denoiser goes in PlugAndPlay(denoiser)"
    require_choice(given, [*words, "learned"], "regularizer", also)
    return given


def _is_model_name(word: str) -> bool:
    return word in list_shipped_models() or word.endswith((".pt", ".ckpt")) or os.path.isfile(word)


def has_network(regularizer: Any) -> bool:
    """Whether a regularizer uses a neural network (learned or plug-and-play). Its `weight` then means a noise level."""
    return isinstance(regularizer, (LearnedRegularizer, PlugAndPlay))


def build_prior(images: Images, weight: Tensor | float, settings: Settings) -> Prior:
    """Express the regularizer in `settings`, times `weight`, as a function g and a linear operator K for g(Kx).

    The weight comes from `Images.weight` or `Images.align_directions`.
    """
    given, directed = settings.regularizer, isinstance(weight, Tensor) and weight.ndim > images.data.ndim
    if isinstance(given, str):
        if directed and given not in ("tv", "tv_aniso"):
            raise ValueError(f"{given!r} takes no weight for each direction; use regularizer='tv' or 'tv_aniso'")
        return Prior(*REGULARIZERS[given].build(images, weight, settings), REGULARIZERS[given].first_order)
    x, (g, K) = images.extend(images.data), (given, None) if isinstance(given, Function) else given
    if isinstance(K, Function):
        raise TypeError("regularizer=(g, K) takes an operator for K; for a sum of two terms pass ((g1, g2), (K1, K2))")
    g, K = decompose_function(as_function(g, "the regularizer"), as_operator(K, x, "the regularizer's K"), x)
    image, norm = make_range_zeros(K, x), get_kind(g) in GROUP_NORMS
    first_order = norm and K.traits.gradient_order == 1
    space = slice(-settings.ndim, None)
    if not isinstance(weight, Tensor):
        g = scale_function(g, weight, image) if weight else Zero()
    elif directed:
        if not (norm and image.ndim == weight.ndim and image.shape[1] == settings.ndim):
            raise ValueError("weight can have a map for each direction only for L1 or L21 of a Gradient")
        g, K = absorb_weights(g, K, images.extend(weight))
    elif is_per_sample(weight):
        g = scale_function(g, weight.reshape(-1), image)
    elif norm and image.shape[space] == x.shape[space] and (is_identity(K) or not K.traits.unitary):
        g = reweight(g, align_with_bands(images, weight) if image.ndim > x.ndim else images.extend(weight))
    else:
        raise ValueError(
            "weight can be a map only for L1, L21 or Huber at each pixel; put the map inside your function"
        )
    return Prior(g, K, first_order)

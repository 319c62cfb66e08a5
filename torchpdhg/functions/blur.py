"""Recognising deblurring data terms whose operator pads, convolves circularly and crops, so that FFTs apply."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.functions.base import Function, Translated
from torchpdhg.functions.losses import KL
from torchpdhg.functions.quadratic import LeastSquares, Zero
from torchpdhg.operators import Convolution, Crop, Gradient
from torchpdhg.operators.base import Composition, make_range_zeros
from torchpdhg.operators.fourier import crop_corner, filter_by_fft, find_fast_length
from torchpdhg.operators.simplify import unwrap_prepared

# The step of the prox that `make_damping` imitates, in units of 1/L.
DAMPING = 100


class Blur(NamedTuple):
    """A least-squares deblurring term, restated on a periodic grid so that its convolution can be applied by FFT.

    x, with any margins that its padding adds, lies in the first corner of the grid. The rest of the grid is free.
    """

    fit: LeastSquares
    convolution: Convolution
    # Where the data lie, from the corner on, or None if they fill the grid.
    window: list[int] | None
    grid: list[int]

    @property
    def pads(self) -> bool:
        return self.convolution.padding != "circular"

    def get_weight(self, like: Tensor) -> Any:
        return self.fit._align_weight(like)

    def locate_corner(self, like: Tensor) -> Any:
        """Return the slices that select the padded image within the larger periodic FFT grid."""
        margins = self.convolution._list_margins()
        return ..., *[slice(like.shape[axis] + self.pads * (before + after)) for axis, before, after in margins]

    def compute_spectrum(self, like: Tensor) -> Tensor:
        """Compute the blur kernel's real FFT on the periodic grid."""
        return self.convolution._compute_response(like, self.grid)[..., : self.grid[-1] // 2 + 1]

    def make_damping(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that applies the FFT filter 1 / (1 + c·|H|²), where H is the blur's frequency response."""
        # It damps a residual where the blur's gain is high, as a prox would.
        with torch.no_grad():
            power, axes = self.compute_spectrum(like).abs().square(), tuple(range(-len(self.grid), 0))
            gain = 1 / (1 + DAMPING * tree.ratio(power, power.amax(axes, keepdim=True)))
        return lambda r: crop_corner(filter_by_fft(r, gain, self.grid, real=True), like.shape[axes[0] :])

    def embed_data(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Zero-pad the blurred image to the FFT size, and return it with a mask that is 1 on the observed pixels."""
        target = self.fit._expand_target(make_range_zeros(self.fit.operator, like))
        spans = zip(self.window or [0] * len(self.grid), target.shape[-len(self.grid) :], self.grid, strict=True)
        widths = [width for start, length, size in reversed(list(spans)) for width in (start, size - start - length)]
        return functional.pad(target, widths), functional.pad(torch.ones_like(target[:1]), widths)

    def pad(self, x: Tensor) -> Tensor:
        """Pad x by the blur kernel's half-widths, unless the convolution is circular."""
        return self.convolution._pad(x) if self.pads else x

    def fold(self, padded: Tensor) -> Tensor:
        """Apply the adjoint of padding: crop the border, and add it onto the pixels that it was copied from."""
        return self.convolution._fold(padded) if self.pads else padded


class PoissonBlur(NamedTuple):
    """The operators of a Poisson deconvolution: a circular blur, the crop after it, and each regularizer's operator."""

    convolution: Convolution
    crop: Crop
    others: list[Any]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-self.convolution.ndim, 0))

    def compute_spectrum(self, like: Tensor) -> Tensor:
        """Compute the blur kernel's real FFT at the size of the image `like`, shaped to broadcast over its batch."""
        spectrum = self.convolution._compute_response(like)[..., : like.shape[-1] // 2 + 1].contiguous()
        return spectrum.reshape(*[1] * (like.ndim - spectrum.ndim), *spectrum.shape)


def match_poisson_blur(f: Function, g: Function, K: Any, h: Function | None, like: Any) -> PoissonBlur | None:
    """Recognise f(x) + g(Kx) as a Poisson deconvolution of a real image, and return its operators, or else None.

    g must be regularizers followed by a Poisson loss, and f must be separable.
    """
    rows, terms = K.as_blocks(), g.as_sum()
    if h is not None or not isinstance(like, Tensor) or like.is_complex() or not 1 < len(rows) == len(terms):
        return None
    (crop, convolution), others = _match_convolution(rows[-1][0]), [row[0] for row in rows[:-1]]
    counts: Any = terms[-1].function if get_kind(terms[-1]) is Translated else terms[-1]
    if convolution is None or convolution.padding != "circular" or get_kind(counts) is not KL:
        return None
    fitting = all(own.traits.spatial_axes == convolution.ndim and own.traits.self_contained for own in others)
    plain = all(get_kind(own) is Gradient or not own.traits.gradient_order for own in others)
    return PoissonBlur(convolution, crop or Crop([]), others) if fitting and plain and f.traits.separable else None


def find_bounded_blur_margins(
    f: Function, g: Function, K: Any, h: Function | None
) -> tuple[tuple[int, int], ...] | None:
    """Return the widths of the crop that follows the blur in a deblurring problem with a constraint, or else None.

    The problem is to minimise f(x) + g(Kx) + h(x).
    """
    terms: list[Any] = [part for term in (f, g, h) if term is not None for part in term.as_sum()]
    if not any(term.traits.constraint for term in terms):
        return None
    fits = [term.operator for term in terms if get_kind(term) is LeastSquares]
    for operator in [*(row[0] for row in K.as_blocks() if row[0] is not None), *fits]:
        crop, convolution = _match_convolution(operator)
        if convolution is not None:
            return () if crop is None else tuple(crop.margins)
    return None


def _match_convolution(operator: Any) -> tuple[Any, Any]:
    """Split an operator of the form crop ∘ real convolution into (crop, convolution), with None for a missing part."""
    operator = unwrap_prepared(operator)
    crop = operator.outer if get_kind(operator) is Composition and get_kind(operator.outer) is Crop else None
    operator = operator if crop is None else operator.inner
    return crop, operator if get_kind(operator) is Convolution and not operator.kernel.is_complex() else None


def match_blur(f: Function, h: Function | None, like: Any) -> Blur | None:
    """Recognise f + h as a single least-squares deblurring term for a real image, and return it, or else None."""
    fit: Any = f if h is None else h
    alone = h is None or get_kind(f) is Zero
    if get_kind(fit) is not LeastSquares or not alone or tree.first(like).is_complex():
        return None
    crop, operator = _match_convolution(fit.operator)
    if operator is None or (isinstance(fit.target, Tensor) and fit.target.is_complex()):
        return None
    margins, shape = [(before, after) for _, before, after in operator._list_margins()], like.shape[-operator.ndim :]
    window = [before for before, _ in margins]
    if crop is None:
        return Blur(fit, operator, None if operator.padding == "circular" else window, operator._choose_grid(shape))
    # What wraps round is cropped away, so the grid may be any that holds x.
    if operator.padding != "circular" or crop.margins != margins:
        return None
    return Blur(fit, operator, window, [find_fast_length(length) for length in shape])

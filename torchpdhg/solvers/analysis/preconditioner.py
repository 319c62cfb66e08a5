"""A circulant preconditioner M for a smooth term φ(Ax) whose A measures some frequencies far more than others."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.linalg import estimate_norm, quantise, restrict
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.prepared import find_spectrum, unwrap_prepared
from torchpdhg.solvers.analysis.structure import SmoothTerm, smooth_term

# The preconditioned spectrum is nearly flat, so few Lanczos steps come near its top. A step may be half as long again.
SCALING_STEPS = 8
# With longer steps the regularizer's dual would lag. So M has at most this condition number, and if it is estimated,
# the regularizer moves x by at most this share of its spread in one step.
WIDEST_RANGE, REACH = 100, 1.0


class Preconditioner(NamedTuple):
    # The eigenvalues of M⁻¹, scaled so that the largest is 1.
    gains: Tensor
    # Whether the spectrum was estimated and not stated, and whether A has a cheap normal operator.
    estimated: bool
    cheap_normal: bool

    def steps(self, term: SmoothTerm, like: Tensor) -> Tensor:
        """The eigenvalues of M⁻¹ for each sample, scaled so that M⁻¹ times the term's Hessian has a norm near 1."""
        normal, root, own = term.operator.normal, self.gains.sqrt(), unwrap_prepared(term.operator)
        first = torch.zeros(1, dtype=torch.long, device=like.device)
        shared = len(like) > len(root) and own.traits.self_contained and own.select_samples(first, like) is own
        probe = like[:1] if shared else like
        norm = estimate_norm(lambda v: filtered(restrict(normal(filtered(v, root)), v), root), probe, SCALING_STEPS)
        norm = norm.expand(len(like))
        return self.gains / tree.spread(quantise((term.curvature * norm**2).clamp_min(1e-30), 16), like)

    def applied(self, gradient: Tree) -> Tree:
        """M⁻¹ applied to the image's part of a gradient."""
        image, *others = tree.leaves(gradient)
        return tree.rebuild(gradient, [filtered(image, self.gains), *others])


def preconditioner_of(h: Function, g: Function, K: Any, like: Tree, probe: bool) -> Preconditioner | None:
    """M for h beside g(Kx), if one helps. With `probe`, an unstated spectrum is estimated beside TV or TGV."""
    x, axes = tree.first(like), K.traits.spatial_axes if K.traits.gradient_order else 0
    if (term := smooth_term(h, like)) is None:
        return None
    spectrum, estimated = find_spectrum(term.operator, x, axes * probe)
    if spectrum is None:
        return None
    share = (spectrum / tree.spread(tree.largest(spectrum), spectrum)).clamp_min(1 / WIDEST_RANGE)
    if estimated:
        prior, operator = g.as_sum()[0], K.as_blocks()[0][0]
        with torch.no_grad():
            slope = prior.typical_scales(make_range_zeros(operator, x))[1] * operator.norm(x)
            back = tree.first(h.gradient(tree.zeros_like(like)))
            spread = tree.norm(back - back.mean(tuple(range(-axes, 0)), keepdim=True))
        share = torch.maximum(share, tree.spread(tree.ratio(slope, REACH * spread).clamp_max(1), share))
    gains = quantise(1 / share, 8).to(tree.real_dtype(x))
    return Preconditioner(gains / tree.spread(tree.largest(gains), gains), estimated, term.operator.traits.cheap_normal)


def filtered(x: Tensor, gains: Tensor) -> Tensor:
    """x with its spectrum multiplied by `gains`, where they vary. Gains of twice its length filter x and its mirror."""
    axes, shape = tuple(axis for axis in range(1, x.ndim) if gains.shape[axis] > 1) or (x.ndim - 1,), x.shape
    for axis in axes:
        x = torch.cat([x, x.flip(axis)], axis) if gains.shape[axis] > shape[axis] else x
    if x.is_complex():
        x = fft.ifftn(fft.fftn(x, dim=axes) * gains, dim=axes)
    else:
        half = gains.narrow(axes[-1], 0, x.shape[axes[-1]] // 2 + 1)
        x = fft.irfftn(fft.rfftn(x, dim=axes) * half, [x.shape[axis] for axis in axes], axes)
    return x if x.shape == shape else x[tuple(slice(length) for length in shape)]

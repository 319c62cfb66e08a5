"""The singular values of batches of matrices, and their thresholding, for the nuclear norm."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_on_host, is_recorded, is_transformed
from torchpdhg.core.linalg import refuse_second_derivative

# cuSOLVER's SVD takes a whole batch only up to this side, and else torch loops over the matrices. Before torch 2.12
# that also holds for `eigh`, which here sees only the shorter side.
BATCHED_SIDE = 32
# cuSOLVER's workspace grows with the batch, and its size must fit 32 bits.
LARGEST_BATCH = 2**13


def _is_reduced(x: Tensor) -> bool:
    """Whether the matrices x are better decomposed through square matrices of their shorter side."""
    if is_on_host(x) or not has_float64(x) or max(x.shape[-2:]) <= BATCHED_SIDE or x.numel() == 0:
        return False
    return tree.real_dtype(x) == torch.float32 or min(x.shape[-2:]) <= BATCHED_SIDE


def _find_right_vectors(tall: Tensor, squared: bool) -> Tensor:
    """Find the right singular vectors of tall matrices, as columns: from their Gram matrices if `squared`, or by QR."""
    if squared:
        return torch.linalg.eigh((tall.mH @ tall).nan_to_num(0.0, 0.0, 0.0)).eigenvectors
    return torch.linalg.svd(torch.linalg.qr(tall, mode="r").R.nan_to_num(0.0, 0.0, 0.0)).Vh.mH


def _decompose(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the thin SVD (U, S, Vᴴ) of the matrices x, with the values in any order and no gradient.

    A vector of the longer side is arbitrary, or zero, where its value is lost in rounding.
    """
    if not _is_reduced(x):
        return torch.linalg.svd(x, full_matrices=False)
    if x.shape[-2] < x.shape[-1]:
        left, values, right = _decompose(x.mH)
        return right.mH, values, left.mH
    # A Gram matrix halves the digits of the small values, so it serves only where the data have half of float64's.
    tall, squared = tree.double(x), tree.real_dtype(x) == torch.float32
    parts = tall.reshape(-1, *x.shape[-2:]).split(LARGEST_BATCH)
    vectors = torch.cat([_find_right_vectors(part, squared) for part in parts]).reshape(*x.shape[:-2], x.shape[-1], -1)
    columns = tall @ vectors
    values = torch.linalg.vector_norm(columns, dim=-2)
    left = columns / values.clamp_min(torch.finfo(values.dtype).tiny ** 0.5).unsqueeze(-2)
    return left.to(x.dtype), values.to(tree.real_dtype(x)), vectors.mH.to(x.dtype)


def compute_singular_values(x: Tensor) -> Tensor:
    """Compute the singular values of the matrices x, in any order."""
    return _decompose(x)[1] if _is_reduced(x) and not (is_recorded(x) or is_transformed()) else torch.linalg.svdvals(x)


def threshold_singular_values(x: Tensor, threshold: Tensor, clip: bool = False) -> Tensor:
    """Soft-threshold the singular values of the matrices x, or with `clip` clamp them to at most `threshold`."""
    left, values, right = _decompose(x.detach())
    shrunk = (values - tree.spread(threshold, values)).relu()
    kept = torch.minimum(values, tree.spread(threshold, values)) if clip else shrunk
    result = (left * kept.unsqueeze(-2)) @ right
    if not is_recorded(x):
        return result
    # Autograd's SVD divides by differences of singular values, so add the derivative in closed form.
    change, shrunk = x - x.detach(), shrunk.detach()
    s_i, s_j = values.unsqueeze(-1), values.unsqueeze(-2)
    f_i, f_j = shrunk.unsqueeze(-1), shrunk.unsqueeze(-2)
    stretch = torch.where((f_i > 0) & (f_j > 0), 1.0, tree.ratio((f_i - f_j).abs(), (s_i - s_j).abs()))
    turn, gain = tree.ratio(f_i + f_j, s_i + s_j), tree.ratio(shrunk, values)
    core = left.mH @ change @ right.mH
    inside = left @ (stretch * (core + core.mH) + turn * (core - core.mH)) @ right / 2
    beyond_columns = ((change @ right.mH - left @ core) * gain.unsqueeze(-2)) @ right
    beyond_rows = (left * gain.unsqueeze(-2)) @ (left.mH @ change - core @ right)
    derivative = inside + beyond_columns + beyond_rows
    reason = "the prox of the nuclear norm has no second derivative; use first derivatives, or another regularizer"
    return refuse_second_derivative(result + (change - derivative if clip else derivative), reason)

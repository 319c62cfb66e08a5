"""The singular values of batches of matrices, and their thresholding, for the nuclear norm."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_recorded


def compute_singular_values(x: Tensor) -> Tensor:
    return torch.linalg.svdvals(x)


def threshold_singular_values(x: Tensor, threshold: Tensor, clip: bool = False) -> Tensor:
    """Soft-threshold the singular values of the matrices x, or with `clip` clamp them to at most `threshold`."""
    left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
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
    return result + (change - derivative if clip else derivative)

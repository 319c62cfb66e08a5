"""The projections and shrinkages that need a sort or a factorisation."""

import torch
from torch import Tensor

from torchpdhg.core import tree


def project_simplex(x: Tensor, total: Tensor) -> Tensor:
    """Onto {u ≥ 0, Σu = total}, for each sample."""
    # Measured from the top, the kept entries are small and lose no digits to the subtraction below.
    flat = x.reshape(len(x), -1)
    flat = flat - flat.detach().amax(1, keepdim=True)
    counts = torch.arange(1, flat.shape[1] + 1, device=x.device)
    levels = (flat.sort(1, descending=True).values.cumsum(1, dtype=tree.widest(flat)) - total[:, None]) / counts
    kept = (flat - levels.max(1, keepdim=True).values).relu()
    return kept.to(x.dtype).reshape(x.shape)


def project_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    size = x.abs()
    on_sphere = x * tree.ratio(project_simplex(size, radius), size)
    return tree.where(tree.total(size) <= radius, x, on_sphere)


def threshold_singular_values(x: Tensor, threshold: Tensor, clip: bool = False) -> Tensor:
    """Shrink them by `threshold`; or with `clip` keep just what shrinking removes, free of cancellation."""
    left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
    shrunk = (values - tree.spread(threshold, values)).relu()
    kept = torch.minimum(values, tree.spread(threshold, values)) if clip else shrunk
    result = (left * kept.unsqueeze(-2)) @ right
    if not (torch.is_grad_enabled() and x.requires_grad):
        return result
    # Autograd's SVD divides by differences of singular values, so add the derivative in closed form.
    change, shrunk = x - x.detach(), shrunk.detach()
    s_i, s_j, f_i, f_j = (
        values.unsqueeze(-1),
        values.unsqueeze(-2),
        shrunk.unsqueeze(-1),
        shrunk.unsqueeze(-2),
    )
    stretch = torch.where((f_i > 0) & (f_j > 0), 1.0, tree.ratio((f_i - f_j).abs(), (s_i - s_j).abs()))
    turn, gain = tree.ratio(f_i + f_j, s_i + s_j), tree.ratio(shrunk, values)
    core = left.mH @ change @ right.mH
    inside = left @ (stretch * (core + core.mH) + turn * (core - core.mH)) @ right / 2
    beyond_columns = ((change @ right.mH - left @ core) * gain.unsqueeze(-2)) @ right
    beyond_rows = (left * gain.unsqueeze(-2)) @ (left.mH @ change - core @ right)
    derivative = inside + beyond_columns + beyond_rows
    return result + (change - derivative if clip else derivative)

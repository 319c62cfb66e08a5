"""A guess at a sparse LASSO solution, from a few linear solves.

Given the support and its signs, the solution is that of a small linear system. Exchanging all wrong entries
at once usually finds them in a few steps, but may cycle, so this only supplies a start for the solver.
"""

import torch
from torch import Tensor

ROUNDS, EXCHANGES = 8, 8
# Columns added in the first round; later rounds add as many as the support has.
FIRST_COLUMNS = 128
# Beyond this the factorisations cost more than the iterations that they spare.
MOST_COLUMNS = 1024
# A correlation counts as above its weight from this ratio on, which rounding does not reach.
VIOLATION = 1 + 1e-5


def take_columns(matrix: Tensor, chosen: Tensor) -> Tensor:
    # Unlike index_select, gather uses every thread.
    return matrix.gather(1, chosen.expand(len(matrix), -1))


def columns_to_add(
    correlation: Tensor, weights: Tensor, inside: Tensor, violation: float = 1.0
) -> tuple[Tensor, int, int]:
    """Each column's correlation over its weight; how many outside the set are above it; and how many to add now."""
    pressure = correlation.abs() / weights.detach().clamp_min(torch.finfo(weights.dtype).tiny)
    missing = int((pressure.index_fill(0, inside, 0) > violation).sum())
    return pressure, missing, min(missing, max(FIRST_COLUMNS, len(inside)))


@torch.no_grad()
def guess_lasso(matrix: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x, the dual y = Ax − b and Aᴴy, all 1-D, with an objective no higher than that of x = 0."""
    x, y, correlation = b.new_zeros(len(weights)), -b, -b @ matrix.conj()
    if b.is_complex():
        return x, y, correlation
    support, columns, objective = b.new_zeros(0, dtype=torch.long), matrix[:, :0], float(y @ y) / 2
    for _ in range(ROUNDS):
        pressure, _, count = columns_to_add(correlation, weights, support, VIOLATION)
        count = min(count, min(len(b) // 2, MOST_COLUMNS) - len(support))
        if count <= 0:
            break
        added = pressure.index_fill_(0, support, 0).topk(count, sorted=False).indices
        chosen, columns = torch.cat([support, added]), torch.cat([columns, take_columns(matrix, added)], 1)
        values = _exchange(columns.T @ columns, b @ columns, weights[chosen], -correlation[chosen].sign())
        residual = columns @ values - b
        lowered = float(residual @ residual / 2 + weights[chosen] @ values.abs())
        if not lowered < objective:
            break
        kept = values.nonzero()[:, 0]
        support, columns, objective = chosen[kept], take_columns(columns, kept), lowered
        x, y, correlation = torch.zeros_like(x).index_copy_(0, chosen, values), residual, residual @ matrix
    return x, y, correlation


def _exchange(gram: Tensor, correlation: Tensor, weights: Tensor, signs: Tensor) -> Tensor:
    """The LASSO on these columns, from a guess at the signs; 0 marks an entry as outside the support."""
    values = torch.zeros_like(correlation)
    for _ in range(EXCHANGES):
        active = signs.abs()
        system = gram * torch.outer(active, active)
        system.diagonal().add_(1 - active)
        factor, failed = torch.linalg.cholesky_ex(system)
        if failed:
            break
        values = torch.cholesky_solve((active * correlation - weights * signs)[:, None], factor)[:, 0]
        slope = correlation - gram @ values
        leaving, entering = values * signs * weights < 0, (1 - active) * slope.abs() > VIOLATION * weights
        if not (leaving | entering).any():
            break
        signs = torch.where(entering, slope.sign(), signs.masked_fill(leaving, 0))
    return values

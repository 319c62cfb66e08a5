"""The proximal method of multipliers, with semismooth Newton steps inside (Li, Sun and Toh 2018).

It is PDHG with each update made implicit, so that the steps may grow without limit, and needs only the proxes.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.solvers.analysis.pieces import VANISHING
from torchpdhg.solvers.polish.systems import System

# σ grows after a round of few Newton steps, and falls after one that reached the most. τ grows in any case, and
# alone, and faster, when it is what holds the round back.
FEW_STEPS, MOST_STEPS, GROWTH = 8, 30, 8.0
# The most that σ may exceed the balance of the duals and Ax by, since it multiplies the rounding of Ax.
MOST_GROWTH = 1e8
# A round ends when what a Newton step still gains is this share of what the round has moved, squared.
ROUND_SHARE = 0.01
SEARCHES = 40


class Round(NamedTuple):
    """The iterates at the end of a round of Newton steps. The duals are a subgradient at `point`, which is near Ax."""

    ended: Tensor
    x: Tensor
    duals: Tensor
    point: Tensor
    moved: Tensor
    duals_moved: Tensor


class Newton:
    """The state of the proximal method of multipliers on min φ(Ax), for a batch of samples."""

    def __init__(self, system: System, x: Tensor, duals: Tensor) -> None:
        self.system, self.x, self.anchor, self.duals = system, x, x, duals
        self.columns, self.rows = system.equilibrate()
        image = system.forward(x)
        self.balance = self._find_balance(duals, image, system.prox(image, VANISHING / self.rows), 1.0)
        self.primal_factor, self.dual_factor = GROWTH**2 / self.balance, self.balance
        self.count, self.rounds = torch.zeros_like(x[:, 0]), torch.zeros_like(x[:, 0])

    def _find_balance(self, duals: Tensor, image: Tensor, point: Tensor, fallback: Tensor | float) -> Tensor:
        size = torch.maximum(image.abs(), point.abs())
        balance = (tree.dot(duals / self.rows, duals) / tree.dot(size * self.rows, size)).sqrt()[:, None]
        return torch.where((balance > 0) & balance.isfinite(), balance, fallback)

    def step(self, active: Tensor) -> Round | None:
        """Take one Newton step for the active samples, and return a `Round` if that of some sample has ended."""
        system, x, tau, sigma = self.system, self.x, self.columns * self.primal_factor, self.rows * self.dual_factor
        image = system.forward(x)
        ascent = self.duals + sigma * image
        duals, drift = system.prox_conjugate(ascent, sigma), (x - self.anchor) / tau
        slope = system.adjoint(duals) + drift
        direction, response = system.linearise(ascent, sigma, tau, -slope)
        direction = direction * active[:, None]
        along, gain = system.forward(direction), -tree.dot(slope, direction)

        def compute_slope(length: Tensor) -> Tensor:
            there = system.prox_conjugate(ascent + length[:, None] * sigma * along, sigma)
            return tree.dot(there - duals, along) + length * tree.dot(direction / tau, direction) - gain

        length = _search_line(compute_slope, gain)
        self.x, self.count = x + length[:, None] * direction, self.count + 1
        primal, dual = tree.dot(drift, x - self.anchor), tree.dot((duals - self.duals) / sigma, duals - self.duals)
        ended = active & ((gain <= ROUND_SHARE * (primal + dual)) | (self.count >= MOST_STEPS))
        if not ended.any():
            return None
        # The duals take their last step along the Jacobian, where σ does not magnify the rounding of x.
        change = response(direction)
        point = image + along + (self.duals - duals - change) / sigma
        balance = self._find_balance(duals, image, point, self.balance)
        mild = self.rows * balance
        settled = duals + change + mild * point
        exact = system.prox_conjugate(settled, mild), system.prox(settled / mild, 1 / mild)
        duals = system.prox_conjugate(ascent + length[:, None] * sigma * along, sigma)
        result = Round(ended, x + direction, *exact, self.x - self.anchor, duals - self.duals)
        self.anchor, self.duals = tree.where(ended, (self.x, duals), (self.anchor, self.duals))
        held_back = primal > GROWTH**2 * dual
        growth = torch.where(self.count <= FEW_STEPS, GROWTH, torch.where(self.count < MOST_STEPS, 2.0, 1 / GROWTH))
        growth = torch.where(held_back, growth.clamp_max(1), growth)[:, None]
        # Duals on their way to zero say nothing of the balance.
        limit = MOST_GROWTH * torch.maximum(balance, 1e-3 * self.balance)
        factors = (
            self.primal_factor * torch.where(held_back, GROWTH**2, GROWTH)[:, None],
            torch.minimum(self.dual_factor * growth, limit),
        )
        self.primal_factor, self.dual_factor = tree.where(ended, factors, (self.primal_factor, self.dual_factor))
        self.count, self.rounds = self.count * ~ended, self.rounds + ended
        return result


def _search_line(compute_slope: Callable[[Tensor], Tensor], gain: Tensor) -> Tensor:
    """Find a step length up to 1 near the zero of a rising slope that starts at −gain, and may bend sharply upwards."""
    length = torch.ones_like(gain)
    slope = compute_slope(length)
    low, high, higher = (0 * gain, -gain), (length, slope), (length, slope)
    done = ~(slope > 1e-3 * gain) | ~(gain > 0)
    for count in range(SEARCHES):
        if done.all():
            break
        if count % 2:
            guess = torch.where(high[0] > 8 * low[0], high[0] / 4, (low[0] + high[0]) / 2)
        else:
            beyond = _find_crossing(high, higher)
            guess = torch.where((low[0] < beyond) & (beyond < high[0]), beyond, _find_crossing(low, high))
        length = torch.where(done, length, guess)
        slope = compute_slope(length)
        done = done | ((slope <= 1e-3 * gain) & (slope >= -0.1 * gain))
        low, high, higher = tree.where(slope > 0, (low, (length, slope), high), ((length, slope), high, higher))
    return torch.where(done, length, low[0])


def _find_crossing(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
    return a[0] - a[1] * (b[0] - a[0]) / (b[1] - a[1])

"""Stochastic PDHG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from torchpdhg.core import tree
from torchpdhg.core.linalg import quantise, restrict
from torchpdhg.core.scalars import require_count
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.analysis import list_operator_traits
from torchpdhg.solvers.methods.adaptive import Rebalanced
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, Scales


@dataclass(frozen=True)
class SPDHG(Rebalanced):
    """Stochastic PDHG (Chambolle, Ehrhardt, Richtárik and Schönlieb 2018).

    It minimises f(x) + Σ gᵢ(Kᵢx), where K is a stack. With z = Kᴴy, each update draws block i with probability pᵢ,
    and takes

        yᵢ⁺ = prox_σᵢgᵢ*(yᵢ + σᵢKᵢx)
        δ   = Kᵢᴴ(yᵢ⁺ − yᵢ)
        z⁺  = z + δ
        x⁺  = prox_τf(x − τ(z⁺ + δ/pᵢ))

    It converges if τσᵢ‖Kᵢ‖² < pᵢ. One iteration is one pass, in which the rarest block is drawn once on average.
    The steps are set from the distances that the blocks travel, as `Adaptive` sets them.

    Args:
        seed: Of the draws, which are the same for all samples and devices.
        probabilities: One for each block, up to a factor. By default the regularizer's blocks, those of differences or
            wavelets, share half of the draws.
    """

    name = "spdhg"
    uses_dual_update = False
    seed: int = 0
    probabilities: Sequence[float] | None = None
    relaxation: float = field(default=1.0, init=False, repr=False)

    is_fusable = Method.is_fusable

    def __post_init__(self) -> None:
        require_count(self.seed, "seed", least=0)
        if self.probabilities is not None and not all(0 < share < math.inf for share in self.probabilities):
            raise ValueError(f"probabilities must all be positive, not {self.probabilities}")

    def init(self, problem: Problem, start: State) -> State:
        """Make SPDHG's initial state, and choose its initial step sizes.

        A smooth term's gradient norm estimates its dual variable's norm, which a solve has too few iterations to learn.
        """
        state = super().init(problem, start)
        rule, (primal, dual) = state.memory.rule, state.memory.scales
        with torch.no_grad():
            pairs = zip(rule.dual.functions, rule.dual.split(problem.K(start.x)), strict=True)
            slopes = [tree.fill(u, 0.0) if g.lipschitz(u) is None else tree.norm(g.gradient(u)) for g, u in pairs]
            slopes = torch.stack(slopes, 1) * rule.dual.find_unit()
            scales = Scales(primal, torch.where(slopes > 0, quantise(slopes.clamp(dual / 1000, dual), 4), dual))
        tau, sigma = rule.compute_steps(scales)
        return state._replace(tau=tau, sigma=sigma, memory=state.memory._replace(scales=scales))

    def _find_chances(self, problem: Problem) -> np.ndarray:
        known = problem.structure
        if self.probabilities is None:
            traits = [(i, part) for i, _, block in known.entries for part in list_operator_traits(block)]
            spatial = [i for i, part in traits if part.spatial_axes]
            cheap = np.isin(range(len(known.dual)), spatial)
            shares = 1 / np.where(cheap, cheap.sum(), (~cheap).sum())
        elif len(shares := np.asarray(self.probabilities, float)) != len(known.dual):
            raise ValueError(f"probabilities has {len(shares)} entries, but g(Kx) has {len(known.dual)} block(s)")
        return shares / shares.sum()

    def _compute_steps(self, state: State, chances: np.ndarray) -> tuple[Tree, Tree]:
        """Compute the τ that minimises SPDHG's error bound, and for each dual block the largest σ that converges."""
        rule, (primal, dual) = state.memory.rule, state.memory.scales
        norms = rule.norms
        shares = torch.stack([tree.fill(norms, chance) for chance in chances], 1)
        tau = primal / ((dual / shares)[:, :, None] * norms).norm(dim=1)
        sigma = SAFETY**2 * shares / (norms**2 @ tau[:, :, None])[:, :, 0]
        return rule.primal.compute_steps(tau), rule.dual.split(rule.dual.compute_steps(sigma))

    def _iterate(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        known, chances, rule = problem.structure, self._find_chances(problem), state.memory.rule
        (tau, sigma), x, duals = self._compute_steps(state, chances), state.x, list(rule.dual.split(state.y))
        rows = [[(j, block) for i, j, block in known.entries if i == row] for row in range(len(duals))]

        for done in range(count):
            # Summed afresh now and then, since rounding errors would pile up in it.
            if done == 0 or state.iteration % REVIEW_EVERY == 0:
                total = list(rule.primal.split(problem.adjoint(tree.join(duals))))
            # Each iteration has a generator of its own, so that a checkpointed backward pass draws the same again.
            generator = np.random.default_rng([self.seed, state.iteration])
            for row in generator.choice(len(duals), round(1 / chances.min()), p=chances).tolist():
                parts, moved = rule.primal.split(x), duals[row]
                for column, block in rows[row]:
                    moved = tree.add_scaled(moved, sigma[row], block(parts[column]))
                moved, ahead = known.dual[row].prox_conjugate(moved, sigma[row]), list(total)
                change, duals[row] = tree.sub(moved, duals[row]), moved
                for column, block in rows[row]:
                    delta = restrict(block.adjoint(change), parts[column])
                    total[column] = tree.add(total[column], delta)
                    ahead[column] = tree.add_scaled(total[column], float(1 / chances[row]), delta)
                x = problem.f.prox(tree.add_scaled(x, tau, tree.join(ahead), -1), tau)
            state = state._replace(iteration=state.iteration + 1)
        return state._replace(x=x, y=tree.join(duals))

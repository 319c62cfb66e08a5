"""A warm-up method for Poisson deconvolution: PDHG whose primal step is preconditioned by FFT."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.iteration import primal_dual_step
from torchpdhg.core.linalg import quantise
from torchpdhg.core.tree import Tree
from torchpdhg.functions.blur import PoissonBlur
from torchpdhg.operators.gradient import compute_laplacian_spectrum
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State, WarmUp
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, shape_step

LENGTH, RELAXATION = 1000, 1.7
# After these iterations, each σ moves this share of the way to its dual's distance travelled over its argument's.
REBALANCED_AT, SHARE = (10, 20, 30, 50, 80, 130, 200, 320, 500), 0.7
# The factors on that ratio for the regularizer, the data and f; and on the ratio of typical sizes, at the start.
FACTORS, FIRST_FACTORS = (1.0, 0.7, 1.5), (1.0, 2.0, 3.0)
# The most by which one σ changes at a time.
MOST_CHANGE = 30.0


class _Steps(NamedTuple):
    # (B, blocks): the σ of each term of g, and then that of f.
    sizes: Tensor
    sigma: tuple[Tensor, ...]
    # The spectrum of the primal step.
    tau: Tensor


class _Memory(NamedTuple):
    # The convolution's spectrum and its conjugate; and for each block, a spectrum that bounds that of KᴴK.
    spectra: tuple[Tensor, Tensor]
    bounds: tuple[Tensor, ...]
    steps: _Steps
    # The spectrum of x, and the duals of g's terms and of f: now, and when the steps were last set.
    iterates: tuple[Tensor, Tree]
    earlier: tuple[Tensor, Tree]


@dataclass(frozen=True)
class NearCirculant(Method):
    """Near-circulant splitting (Ryu, Ko and Won 2020): PDHG preconditioned by FFT with a circulant matrix Σ σᵢCᵢ.

    Each Cᵢ bounds KᵢᴴKᵢ, so it converges for any σ. f gets a dual variable too, and x is the last prox of f.
    """

    def describe(self, problem: Problem, start: State) -> str:
        return "inverted the blur by FFT, in near-circulant splitting"

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return iteration + REVIEW_EVERY if iteration < 100 else super().schedule_check(problem, iteration)

    def init(self, problem: Problem, start: State) -> State:
        term, x, (*priors, data) = cast(PoissonBlur, problem.poisson_fit), start.x, problem.g.as_sum()
        spectrum, axes = term.compute_spectrum(x), term.axes
        bounds = [_bound_spectrum(operator, x, spectrum) for operator in term.others]
        bounds += [tree.real_product(spectrum, spectrum), x.new_ones((1,) * x.ndim)]
        with torch.no_grad():
            spread = tree.norm(x - x.mean(axes, keepdim=True)) + 1e-3 * tree.norm(x)
            sizes = [tree.ratio(g.typical_scales(y)[1], spread, 1.0) for g, y in zip(priors, start.y[:-1], strict=True)]
            size, slope, _ = data.typical_scales(start.y[-1])
            first, second, box = FIRST_FACTORS
            counts = second * tree.ratio(slope, size, 1.0)
            least = 1e-3 * counts * tree.largest(bounds[-2])
            sizes = [*(first * own.maximum(least) for own in sizes), counts, box * sizes[0].maximum(least)]
        steps = _make_steps(torch.stack(sizes, 1), bounds, start)
        # A warm start's own residual is the dual of f.
        own = -problem.adjoint(start.y) if start.warm and problem.structure.has_f else torch.zeros_like(x)
        iterates = fft.rfftn(x, dim=axes), (*start.y, own)
        memory = _Memory((spectrum, spectrum.conj().resolve_conj()), tuple(bounds), steps, iterates, iterates)
        return _set_plain_steps(start._replace(review_at=LENGTH), WarmUp((x, start.y), memory))

    def step(self, problem: Problem, state: State) -> State:
        own: _Memory = state.memory.own
        term, sigma, results = cast(PoissonBlur, problem.poisson_fit), own.steps.sigma, []
        axes, grid = term.axes, state.x.shape[term.axes[0] :]

        def descend(spectrum: Tensor, duals: Any) -> Tensor:
            direct = sum((K.adjoint(y) for K, y in zip(term.others, duals, strict=False)), duals[-1])
            filtered = fft.rfftn(term.crop.adjoint(duals[-2]), dim=axes)
            adjoint = torch.addcmul(fft.rfftn(direct, dim=axes), own.spectra[1], filtered)
            return torch.addcmul(spectrum, own.steps.tau, adjoint, value=-1)

        def ascend(duals: Any, spectrum: Tensor) -> Any:
            x, filtered = fft.irfftn(spectrum, grid, axes), term.crop(fft.irfftn(spectrum * own.spectra[0], grid, axes))
            priors = [problem.ascend_block(i, y, x, sigma[i]) for i, y in enumerate(duals[:-2])]
            data = problem.g.as_sum()[-1].prox_conjugate(torch.addcmul(duals[-2], sigma[-2], filtered), sigma[-2])
            results.append(problem.f.prox(free := torch.addcdiv(x, duals[-1], sigma[-1]), 1 / sigma[-1]))
            return *priors, data, (free - results[0]) * sigma[-1]

        plain = primal_dual_step(*own.iterates, descend, ascend)
        own = own._replace(iterates=tree.apply(lambda old, new: torch.lerp(old, new, RELAXATION), own.iterates, plain))
        state = state._replace(x=results[0], y=plain[1][:-1], memory=state.memory._replace(own=own))
        return _rebalance(term, state) if state.iteration + 1 in REBALANCED_AT else state


def _bound_spectrum(operator: Any, x: Tensor, like: Tensor) -> Tensor:
    """Return the eigenvalues of a circulant matrix that bounds KᴴK from above.

    Differences that stop at the border are below those that wrap round.
    """
    if operator.traits.gradient_order != 1:
        return tree.spread(tree.fill(x, 1.0) * operator.norm(x) ** 2, x)
    spectrum = compute_laplacian_spectrum(x, operator.ndim, operator.spacing)[..., : like.shape[-1]]
    return spectrum.reshape(*[1] * (x.ndim - operator.ndim), *spectrum.shape)


def _make_steps(sizes: Tensor, bounds: Any, state: State) -> _Steps:
    sizes = quantise(sizes, 4)
    sigma = shape_step(sizes.unbind(1), (*state.y, state.x))
    total: Any = sum(tree.spread(size, state.x) * bound for size, bound in zip(sizes.unbind(1), bounds, strict=True))
    return _Steps(sizes, sigma, (1 / total).to(tree.COMPLEX_DTYPES[state.x.dtype]))


def _set_plain_steps(state: State, memory: WarmUp) -> State:
    """Set the state's step sizes to those of unpreconditioned PDHG with the same σ.

    They serve the stopping test, and the iterations after the warm-up.
    """
    steps, bounds = memory.own.steps, memory.own.bounds[:-1]
    load: Any = sum(size * tree.largest(bound.detach()) for size, bound in zip(steps.sizes.unbind(1), bounds))
    return state._replace(tau=shape_step(SAFETY**2 / load, state.x), sigma=steps.sigma[:-1], memory=memory)


def _rebalance(term: PoissonBlur, state: State) -> State:
    own: _Memory = state.memory.own
    with torch.no_grad():
        change, duals = tree.sub(own.iterates, own.earlier)
        grid = state.x.shape[term.axes[0] :]
        x, filtered = (fft.irfftn(each, grid, term.axes) for each in (change, change * own.spectra[0]))
        arguments = [*(K(x) for K in term.others), term.crop(filtered), x]
        factors = [FACTORS[0]] * len(term.others) + [*FACTORS[1:]]
        aims = [c * tree.ratio(tree.norm(y), tree.norm(u)) for c, y, u in zip(factors, duals, arguments, strict=True)]
        ratios = (torch.stack(aims, 1) / own.steps.sizes).clamp(1 / MOST_CHANGE, MOST_CHANGE)
        # A dual that has not moved, as that of a slack bound, says nothing of its step.
        sizes = own.steps.sizes * torch.where(torch.stack(aims, 1) > 0, ratios, 0.5) ** SHARE
    own = own._replace(steps=_make_steps(sizes, own.bounds, state), earlier=own.iterates)
    return _set_plain_steps(state, state.memory._replace(own=own))

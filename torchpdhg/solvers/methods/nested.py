"""Openings that take many steps on the regularizer, which are cheap in a kernel, for each one on the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.iteration import relaxed_steps
from torchpdhg.core.linalg import quantise
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.total_variation import approach_prox
from torchpdhg.operators.prepared import range_zeros
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, Start, State
from torchpdhg.solvers.methods.openings import Opening
from torchpdhg.solvers.normal_form.metric import filtered
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, Geometry, Scales, operator_norm, shaped, smoothness

INNER_STEPS, METRIC_ROUNDS = 10, 3
# Momentum is stable for τL below 4/3. The inner steps have a τ that is a share of the outer one.
NESTED_LENGTH, OUTER_STEP, INNER_SHARE = 1000, 1.25, 0.2
# How far TGV's vector field has to go, and its dual, for each unit that the image and its dual do.
FIELD_SCALE, BEND_SCALE = 0.5, 1.0
# The split's step makes the weight this share of the image's spread, within these multiples of 1/L.
SPLIT_LENGTH, SPLIT_SHARE, SPLIT_RANGE = 400, 0.25, (1.0, 1e5)
# More relaxation, or shorter inner steps, would keep the lagging inner steps swinging.
SPLIT_RELAXATION = 1.6


def _gradient_step(problem: Problem) -> Tensor:
    return OUTER_STEP / cast(Tensor, smoothness(problem))


def _steps_for(problem: Problem, y: Tree, tau: Tensor) -> tuple[Tree, Tree]:
    """The image gets this τ, and all else the steps that go with it."""
    if not problem.structure.second_order:
        return shaped(tau, problem.like), shaped((SAFETY / operator_norm(problem)) ** 2 / tau, y)
    geometry, one = Geometry(Problem(problem.f, problem.g, problem.K, None, problem.like), y), torch.ones_like(tau)
    # The field is a slope, so its scale goes with the norm of the differences.
    gain = geometry.norms[:, 0, 0] / 8**0.5
    primal = torch.stack([one, FIELD_SCALE * gain], 1) * (tau * geometry.norms[:, 0, 0] / SAFETY)[:, None]
    return geometry.steps(Scales(primal, torch.stack([one, BEND_SCALE / gain], 1)))


class _Inner(NamedTuple):
    pull: Tensor
    tau: Tree
    sigma: Tree


@dataclass(frozen=True)
class _Nesting(Method):
    relaxation: float

    @property
    def nests(self) -> bool:
        return True

    def next_check(self, iteration: int) -> int:
        return iteration + REVIEW_EVERY if iteration < 100 else super().next_check(iteration)

    def _approach(self, problem: Problem, x: Tree, y: Tree, point: Tensor, inner: _Inner) -> tuple[Tree, Tree]:
        steps = relaxed_steps(0, INNER_STEPS, self.relaxation)
        return approach_prox(problem.g, problem.K, problem.kernel, (x, y), point, *inner, steps)


class _Descent(NamedTuple):
    inner: _Inner
    # The step on the data; or with a metric, the longest step and the spectrum of them all.
    step: Tensor
    steps: Tensor | None
    ahead: Tree
    # `step` times a subgradient of f.
    push: Tensor | None
    # Iterations since the momentum was last reset, and from that its size in each of the next few.
    age: Tensor
    sizes: Tensor


@dataclass(frozen=True)
class Nested(_Nesting):
    """For a smooth term: FISTA, whose prox is a few steps on from the last. Any f gets one prox in each round of them.

    Where the smooth term has a metric M, the step is M⁻¹. The inner steps cannot take that, so they use its largest
    eigenvalue, and the difference is applied to the duals of the round before.
    """

    name = "nested"

    def init(self, problem: Problem, start: Start) -> State:
        outer, image = _gradient_step(problem), tree.first(start.x)
        steps = None if problem.metric is None else OUTER_STEP * problem.metric.inverse(image)
        step = outer if steps is None else tree.largest(steps)
        inner = _Inner(shaped(1 / step, image), *_steps_for(problem, start.y, INNER_SHARE * step))
        push, age = torch.zeros_like(image) if problem.structure.has_f else None, torch.zeros_like(outer)
        own = _Descent(inner, shaped(step, image), steps, start.x, push, age, _momentum(age, image))
        tau, sigma = _steps_for(problem, start.y, outer)
        return State(start.x, start.y, tau, sigma, Opening((start.x, start.y), own), review_at=NESTED_LENGTH)

    def step(self, problem: Problem, state: State) -> State:
        own: _Descent = state.memory.own
        known, terms = problem.structure, cast(Any, (problem.f, problem.h))
        f, smooth = (term.functions[0] for term in terms) if known.second_order else terms
        (ahead, *field), phase = tree.leaves(own.ahead), state.iteration % REVIEW_EVERY
        slope = smooth.gradient(ahead)
        # Where the data do not reach, nothing damps the momentum, and the inexact prox would keep it swinging.
        ahead = torch.where(slope.bool(), ahead, tree.first(state.x))
        x, y, push = tree.rebuild(state.x, [ahead, *field]), state.y, own.push
        for _ in range(_rounds(problem, f)):
            if own.steps is None:
                point = tree.add_scaled(ahead, own.step, slope, -1)
            else:
                force = tree.first(problem.adjoint(y))
                force = force if push is None else torch.addcdiv(force, push, own.step)
                point = torch.addcmul(ahead, force, own.step) - filtered(slope + force, own.steps)
            point = point if push is None else point - push
            x, y = self._approach(problem, x, y, point, own.inner) if known.has_g else (point, y)
            if push is not None:
                image = f.prox(free := tree.first(x) + push, own.step)
                x, push = tree.rebuild(x, [image, *tree.leaves(x)[1:]]), free - image
        image, old = tree.first(x), tree.first(state.x)
        if phase == REVIEW_EVERY - 1:
            with torch.no_grad():
                # The momentum is reset where the step has turned against the motion.
                age = (own.age + REVIEW_EVERY) * (tree.dot(ahead - image, image - old) <= 0)
            own = own._replace(age=age, sizes=_momentum(age, image))
        ahead = torch.lerp(old, image, own.sizes[:, (phase + 1) % REVIEW_EVERY])
        own = own._replace(push=push, ahead=tree.rebuild(x, [ahead, *tree.leaves(x)[1:]]))
        return state._replace(x=x, y=y, memory=state.memory._replace(own=own))


def _rounds(problem: Problem, f: Function) -> int:
    """More rounds let the lagging duals catch up, which pays if they are cheap beside the step on the data."""
    metric = problem.metric
    return METRIC_ROUNDS if metric is not None and f._separable and not metric.operator._cheap_normal else 1


def _momentum(age: Tensor, like: Tensor) -> Tensor:
    """1 + (k − 1)/(k + 2) for the next counts k."""
    counts = age[:, None] + torch.arange(REVIEW_EVERY, device=age.device)
    return (2 - 3 / (counts + 2)).clamp_min(1).to(like.dtype).reshape(len(age), -1, *[1] * (like.ndim - 1))


class _Halves(NamedTuple):
    inner: _Inner
    # The two points on the grid: for the image, and for its blurred copy if the data do not fill the grid.
    sharp: Tensor
    blurred: Tensor | None
    # How often padding repeats each entry of x.
    repeats: Tensor | None
    # The spectra that project the two reflected points, and the blur's own. With no second point, `from_blurred`
    # holds the data too. Otherwise the blurred point is reflected to `offset + sign·point`.
    from_sharp: Tensor
    from_blurred: Tensor
    spectrum: Tensor
    offset: Tensor | None
    sign: Tensor | None


@dataclass(frozen=True)
class Split(_Nesting):
    """For a blur and TV: Douglas-Rachford steps between the two, with the blur inverted exactly on a periodic grid.

    Where the data do not fill that grid, the blurred image is a variable too (Almeida and Figueiredo 2013).
    """

    name = "split"

    def init(self, problem: Problem, start: Start) -> State:
        blur, x = problem.blur, start.x
        assert blur is not None
        spectrum, (data, known), weight = blur.spectrum(x), blur.data(x), blur.fit._weight(x)
        with torch.no_grad():
            gains = spectrum.abs()
            gains = gains.reshape(len(gains) if gains.ndim == x.ndim else 1, -1)
            curvature = quantise((tree.filled(x, 1.0) * weight * tree.largest(gains) ** 2).clamp_min(1e-30), 64)
            guess = tree.divide(tree.scale(blur.fit._pull(x), weight), curvature)
            spread = tree.norm(guess - guess.mean(tuple(range(-len(blur.grid), 0)), keepdim=True))
            slope = problem.g._scales(range_zeros(problem.K, x)).slope * operator_norm(problem) / 8**0.5
            stiffness = quantise(tree.ratio(SPLIT_SHARE * spread * curvature, slope, 1.0).clamp(*SPLIT_RANGE), 4)
        step, axes = stiffness / curvature, tuple(range(-len(blur.grid), 0))
        # The blurred copy is held by the geometric mean of the two terms' curvatures.
        hold = 1.0 if blur.window is None else tree.spread(stiffness.rsqrt(), x)
        gain = tree.spread(step * weight, x) * hold
        from_sharp = (1 / (1 + gain * tree.real_product(spectrum, spectrum))).to(spectrum.dtype)
        from_blurred, padded = from_sharp * gain * spectrum.conj(), blur.padded(x)
        repeats = blur.folded(torch.ones_like(padded)) if blur.pads else None
        pull = shaped(1 / step, x) if repeats is None else repeats / shaped(step, x)
        inner = _Inner(pull, *_steps_for(problem, start.y, INNER_SHARE * step))
        force = tree.scale(problem.adjoint(start.y), step)
        sharp = _on_grid(blur.padded(x + (force if repeats is None else force / repeats)), blur.grid)
        if blur.window is None:
            blurred, offset, sign, from_blurred = None, None, None, from_blurred * fft.rfftn(data, dim=axes)
        else:
            blurred = fft.irfftn(fft.rfftn(_on_grid(padded, blur.grid), dim=axes) * spectrum, blur.grid, axes)
            # A warm start's misfit is the dual of the data.
            blurred = blurred + known * (blurred - data) / hold if start.warm else torch.where(known > 0, data, blurred)
            offset, sign = 2 * data / (known + hold), (hold - known) / (hold + known)
        own = _Halves(
            inner, sharp, blurred, repeats, from_sharp, from_blurred, spectrum.expand_as(from_sharp), offset, sign
        )
        steps = inner[1:] if problem.h is None else _steps_for(problem, start.y, _gradient_step(problem))
        return State(x, start.y, steps[0], steps[1], Opening((x, start.y), own), review_at=SPLIT_LENGTH)

    def step(self, problem: Problem, state: State) -> State:
        own: _Halves = state.memory.own
        blur: Any = problem.blur
        axes, sharp, blurred = tuple(range(-len(blur.grid), 0)), own.sharp, own.blurred
        margins = blur.convolution._margins()
        corner: Any = (
            ...,
            *[slice(state.x.shape[axis] + blur.pads * (before + after)) for axis, before, after in margins],
        )
        point = sharp[corner] if own.repeats is None else blur.folded(sharp[corner]) / own.repeats
        x, y = self._approach(problem, state.x, state.y, point, own.inner)
        if blurred is None:
            near, spectrum = x, own.from_blurred
        else:
            near, reflected = sharp.clone(), torch.addcmul(own.offset, own.sign, blurred)  # type: ignore[arg-type]
            near[corner] = blur.padded(x)
            spectrum = fft.rfftn(reflected, dim=axes) * own.from_blurred
        spectrum = torch.addcmul(spectrum, fft.rfftn(torch.lerp(sharp, near, 2.0), dim=axes), own.from_sharp)
        sharp = sharp.add(fft.irfftn(spectrum, blur.grid, axes).sub_(near), alpha=SPLIT_RELAXATION)
        if blurred is not None:
            again = fft.irfftn(spectrum * own.spectrum, blur.grid, axes)
            blurred = blurred.add(again - torch.lerp(blurred, reflected, 0.5), alpha=SPLIT_RELAXATION)
        return state._replace(x=x, y=y, memory=state.memory._replace(own=own._replace(sharp=sharp, blurred=blurred)))


def _on_grid(x: Tensor, grid: list[int]) -> Tensor:
    """Continued by its last entries."""
    for axis, size in enumerate(grid, -len(grid)):
        if (missing := size - x.shape[axis]) > 0:
            x = torch.cat([x, *[x.narrow(axis, -1, 1)] * missing], axis)
    return x

"""Warm-up methods that take a step on the data term, then approximate the prox of g(K·) by a few PDHG steps."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.iteration import make_relaxed_steps
from torchpdhg.core.linalg import quantise
from torchpdhg.core.slabs import map_slabs
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.total_variation import approach_prox
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.tv import Fidelity, TVKernel
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.fourier import filter_mirrored
from torchpdhg.solvers.analysis import match_smooth_term, narrow_to_first
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State, WarmUp
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import (
    SAFETY,
    Scales,
    StepRule,
    bound_operator_norm,
    compute_lipschitz,
    limit_gradient_step,
    shape_step,
)

INNER_STEPS, PRECONDITIONED_ROUNDS, DUAL_MOMENTUM = 10, 3, 0.5
# The momentum starts as after so many iterations.
FIRST_AGE = 2
# Up to this count, tests come twice as often.
EARLY = 60
# Momentum is stable for τL below 4/3. The inner steps have a τ that is a share of the outer one.
# A larger share is faster under light weights, but does not converge under heavy ones.
FISTA_LENGTH, OUTER_STEP, INNER_SHARE = 1000, 1.25, 0.2
# Where the data do not reach, the inner problem holds x back by only this share of its usual weight.
UNSEEN = 0.1
# From one review to the next, the step may grow by this factor before the momentum is reset.
MOST_GROWTH = 1.05
# How far TGV's vector field has to go, and its dual, for each unit that the image and its dual do.
FIELD_SCALE, BEND_SCALE = 0.5, 1.0
# The split's step makes the weight this share of the image's spread, within these multiples of 1/L.
SPLIT_LENGTH, SPLIT_SHARE, SPLIT_RANGE = 400, 0.25, (1.0, 1e5)
# More relaxation, or shorter inner steps, would keep the lagging inner steps swinging.
SPLIT_RELAXATION = 1.6


def _find_gradient_step(problem: Problem) -> Tensor:
    return OUTER_STEP / cast(Tensor, compute_lipschitz(problem))


def _match_steps(problem: Problem, y: Tree, tau: Tensor) -> tuple[Tree, Tree]:
    """Return convergent PDHG step sizes (τ, σ) for all variables, given the image's primal step size `tau`."""
    if not problem.structure.second_order:
        return _pair_steps(tau, tree.detach(problem.like), tree.detach(y), bound_operator_norm(problem))
    rule, one = StepRule(Problem(problem.f, problem.g, problem.K, None, problem.like), y), torch.ones_like(tau)
    # The field is a slope, so its scale goes with the norm of the differences.
    gain = rule.norms[:, 0, 0] / 8**0.5
    primal = torch.stack([one, FIELD_SCALE * gain], 1) * (tau * rule.norms[:, 0, 0] / SAFETY)[:, None]
    return rule.compute_steps(Scales(primal, torch.stack([one, BEND_SCALE / gain], 1)))


@fuse
def _pair_steps(tau: Tensor, x: Tree, y: Tree, norm: Any) -> tuple[Tree, Tree]:
    return shape_step(tau, x), shape_step((SAFETY / norm) ** 2 / tau, y)


class _Inner(NamedTuple):
    """The weight and the PDHG step sizes of the inner prox problem (weight/2)·‖x − point‖² + g(Kx)."""

    weight: Tensor
    tau: Tree
    sigma: Tree


@dataclass(frozen=True)
class _Inexact(Method):
    relaxation: float

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return iteration + REVIEW_EVERY if iteration < 100 else super().schedule_check(problem, iteration)

    def _approach(self, problem: Problem, x: Tree, y: Tree, point: Tensor, inner: _Inner) -> tuple[Tree, Tree]:
        steps = make_relaxed_steps(0, INNER_STEPS, self.relaxation)
        if problem.slabs:
            fidelity = Fidelity("l2", point, inner.weight)
            cast(TVKernel, problem.kernel).run(x, y, fidelity, inner[1], inner[2], steps, in_place=True)
            return x, y
        return approach_prox(problem.g, problem.K, problem.kernel, (x, y), point, *inner, steps)


class _Descent(NamedTuple):
    inner: _Inner
    # The step on the data; or with a preconditioner, the longest step and the steps at each frequency.
    step: Tensor
    steps: Tensor | None
    # 1 where the smooth term has had a gradient, and 0 where the data do not reach.
    seen: Tensor
    # The image one iteration ago, and a quadratic term's gradient there.
    previous: Tensor
    gradient: Tensor | None
    # `step` times a subgradient of f; and with a preconditioner, that subgradient plus Kᴴy in the last round.
    subgradient: Tensor | None
    adjoint: Tensor | None
    # Iterations since the momentum was last reset, and from that its size in each of the next few.
    age: Tensor
    sizes: Tensor
    # That of the step at the last review.
    length: Tensor


@dataclass(frozen=True)
class InexactFISTA(_Inexact):
    """FISTA on the smooth term, with the prox of g(K·) approximated by a few warm-started PDHG iterations.

    Any f gets one prox after each round of inner steps. With a preconditioner M, the step is M⁻¹. The inner steps
    cannot take that, so they use its largest eigenvalue, and the difference is applied to the last round's duals,
    extrapolated.
    """

    def describe(self, problem: Problem, start: State) -> str:
        how = "" if problem.preconditioner is None else ", preconditioned by an FFT"
        return f"took nested steps of inexact FISTA{how}"

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        early = _is_early(problem, iteration)
        return iteration + REVIEW_EVERY // 2 if early else super().schedule_check(problem, iteration)

    def init(self, problem: Problem, start: State) -> State:
        h, safe, image = cast(Function, problem.h), _find_gradient_step(problem), tree.first(start.x)
        gradient = h.gradient(start.x)
        outer = limit_gradient_step(problem, start[:2], gradient, safe)
        evaluated = (start.x, gradient) if _is_early(problem, 0) else None
        del gradient
        term: Any = problem.preconditioner and match_smooth_term(h, start.x)
        steps = None
        if problem.preconditioner is not None:
            steps = tree.scale(OUTER_STEP * problem.preconditioner.compute_steps(term, image), outer / safe)
        step = outer if steps is None else tree.largest(steps)
        inner = _Inner(shape_step(1 / step, image), *_match_steps(problem, start.y, INNER_SHARE * step))
        subgradient = torch.zeros_like(image) if problem.structure.has_f else None
        age = torch.full_like(outer, FIRST_AGE)
        x, y, seen = start.x, start.y, torch.zeros_like(image, dtype=torch.uint8 if problem.slabs else None)
        if problem.slabs:
            x, y, image = (own.clone(memory_format=torch.contiguous_format) for own in (x, y, image))
        memory = seen, image, None, subgradient, None, age, _compute_momentum(age, image), age + math.inf
        own = _Descent(inner, shape_step(step, image), steps, *memory)
        tau, sigma = _match_steps(problem, start.y, outer)
        return State(x, y, tau, sigma, WarmUp((start.x, start.y), own), evaluated=evaluated, review_at=FISTA_LENGTH)

    def step(self, problem: Problem, state: State) -> State:
        own: _Descent = state.memory.own
        h, (old, *field), phase = cast(Function, problem.h), tree.leaves(state.x), state.iteration % REVIEW_EVERY
        # With slabs, two tensors take turns at holding the image, since the caller's state keeps both alive.
        spare, size = own.previous if problem.slabs else None, own.sizes[:, phase]
        extrapolated = torch.lerp(own.previous, old, size, out=spare)
        if early := _is_early(problem, state.iteration):
            now = tree.first(h.gradient(state.x) if (known := state.get_smooth_gradient(state.x)) is None else known)
            gradient = now if own.gradient is None else torch.lerp(own.gradient, now, size)
            own = own._replace(gradient=now)
        else:
            gradient, own = narrow_to_first(h).gradient(extrapolated), own._replace(gradient=None)
        if state.iteration < REVIEW_EVERY or phase == 0:
            own = _mark_seen(problem, own, gradient)
        # Where the data do not reach, nothing damps the momentum, and the inexact prox would keep it swinging.
        (extrapolated,) = map_slabs(problem.slabs, _hold_unseen, (old, extrapolated, own.seen), [spare])
        x, y = tree.rebuild(state.x, [extrapolated, *field]), state.y
        # With slabs, the rounds overwrite x, and share one tensor for the point that it is drawn to.
        origin, point = (extrapolated, None) if spare is None else (extrapolated.clone(), torch.empty_like(spare))
        for _ in range(_count_rounds(problem)):
            x, y, own = self._take_round(problem, x, y, own, origin, gradient, point)
        del gradient, point
        if phase == REVIEW_EVERY - 1:
            own = _review_momentum(own, origin, tree.first(x), old)
        memory = state.memory._replace(own=own._replace(previous=old))
        return state._replace(x=x, y=y, memory=memory, evaluated=(x, h.gradient(x)) if early else None)

    def _take_round(
        self, problem: Problem, x: Tree, y: Tree, own: _Descent, origin: Tensor, gradient: Tensor, spare: Tensor | None
    ) -> tuple[Tree, Tree, _Descent]:
        """Take a gradient step from `origin`, then approximate the prox of f + g(K·) by a few inner PDHG iterations."""

        def apply_adjoint(y: Tree) -> Tensor | None:
            return None if own.steps is None else tree.first(problem.adjoint(y))

        def descend(adjoint: Any, origin: Tensor, gradient: Tensor, seen: Tensor, subgradient: Any, last: Any) -> Any:
            if own.steps is None:
                point = torch.addcmul(origin, own.step, gradient, value=-1)
                return point if subgradient is None else point - subgradient, None
            seen = seen.to(origin.dtype)
            adjoint, ahead, slope = _look_ahead(adjoint, last, subgradient, own.step, gradient, seen)
            point = _move(origin, seen, filter_mirrored(slope, own.steps), subgradient, ahead, own.step)
            return point, adjoint if _count_rounds(problem) > 1 else None

        def project(image: Tensor, subgradient: Tensor) -> Any:
            return _apply_prox(narrow_to_first(problem.f), image, subgradient, own.step)

        inputs: Any = y, origin, gradient, own.seen, own.subgradient
        kernel: Any = problem.kernel
        if spare is not None and _has_descent_kernel(problem, spare):
            from torchpdhg.kernels.cpu.descent import find_point

            numbers, point = (float(own.step), DUAL_MOMENTUM, kernel.spacing or (1.0,) * 3), spare
            precondition = partial(filter_mirrored, gains=cast(Tensor, own.steps))
            adjoint = find_point(problem.slabs, inputs, own.adjoint, point, numbers, precondition)
        else:
            into = spare, own.adjoint
            point, adjoint = map_slabs(problem.slabs, descend, (*inputs, own.adjoint), into, apply_adjoint)
        x, y = self._approach(problem, x, y, point, own.inner) if problem.structure.has_g else (point, y)
        if own.subgradient is None:
            return x, y, own._replace(adjoint=adjoint)
        image, subgradient = map_slabs(problem.slabs, project, both := (tree.first(x), own.subgradient), both)
        return tree.rebuild(x, [image, *tree.leaves(x)[1:]]), y, own._replace(subgradient=subgradient, adjoint=adjoint)


def _has_descent_kernel(problem: Problem, image: Tensor) -> bool:
    """Whether a problem in slabs has preconditioned rounds, an f, and plain differences of one channel."""
    plain = cast(TVKernel, problem.kernel).kind != "scaled" and math.prod(image.shape[:-3]) == 1
    return plain and problem.structure.has_f and _count_rounds(problem) > 1


def _hold_unseen(old: Tensor, extrapolated: Tensor, seen: Tensor) -> tuple[Tensor]:
    return (torch.lerp(old, extrapolated, seen.to(old.dtype)),)


@fuse
def _look_ahead(adjoint: Tensor, last: Any, subgradient: Any, step: Tensor, gradient: Tensor, seen: Tensor) -> Any:
    """Return Kᴴy plus f's subgradient, that sum extrapolated from the `last`, and the slope that is to be filtered."""
    adjoint = adjoint if subgradient is None else torch.addcdiv(adjoint, subgradient, step)
    ahead = adjoint if last is None else torch.lerp(last, adjoint, 1 + DUAL_MOMENTUM)
    # Entries that the data do not reach take the longest step, and the filter must not spread into them.
    return adjoint, ahead, seen * (gradient + ahead)


@fuse
def _move(origin: Tensor, seen: Tensor, filtered: Tensor, subgradient: Any, ahead: Tensor, step: Tensor) -> Tensor:
    """Take the preconditioned step from `origin`, without the part that the inner iterations will take."""
    point = torch.addcmul(origin, seen, torch.addcmul(filtered, ahead, step, value=-1), value=-1)
    return point if subgradient is None else point - subgradient


@fuse
def _apply_prox(f: Function, image: Tensor, subgradient: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Return the prox of f at the image plus its last subgradient, and the new subgradient, times `step`."""
    image = f.prox(free := image + subgradient, step)
    return image, free - image


def _is_early(problem: Problem, iteration: int) -> bool:
    """Whether FISTA is still in its first few iterations on a problem whose smooth term is quadratic.

    It then takes ∇h at x and extrapolates that, which makes stopping tests cheap. Later the rounding would show.
    """
    return iteration < EARLY and problem.structure.quadratic and not problem.slabs


def _mark_seen(problem: Problem, own: _Descent, gradient: Tensor) -> _Descent:
    # An f would need the same weights in its own prox.
    seen, weight = _weigh_seen(own.seen, gradient, own.step if own.subgradient is None else None, bool(problem.slabs))
    return own._replace(seen=seen, inner=own.inner if weight is None else own.inner._replace(weight=weight))


@fuse
def _weigh_seen(seen: Tensor, gradient: Tensor, step: Tensor | None, in_place: bool) -> tuple[Tensor, Tensor | None]:
    seen = (seen.masked_fill_ if in_place else seen.masked_fill)(gradient.bool(), 1)
    return seen, None if step is None else seen.real.clamp_min(UNSEEN) / step


@torch.no_grad()
def _review_momentum(own: _Descent, extrapolated: Tensor, image: Tensor, old: Tensor) -> _Descent:
    """Restart FISTA's momentum in the samples whose latest step opposes the motion or has grown in length.

    Such growth comes from the errors of the inexact prox.
    """
    age, length = _advance_age(extrapolated, image, old, own.age, own.length)
    return own._replace(age=age, sizes=_compute_momentum(age, image), length=length)


@fuse
def _advance_age(
    extrapolated: Tensor, image: Tensor, old: Tensor, age: Tensor, before: Tensor
) -> tuple[Tensor, Tensor]:
    length = tree.norm(back := extrapolated - image)
    kept = (tree.dot(back, image - old) <= 0) & (length <= MOST_GROWTH * before)
    return (age + REVIEW_EVERY) * kept, length


def _count_rounds(problem: Problem) -> int:
    """Return how many times the inner prox iterations are repeated for each gradient evaluation.

    More repeats let the duals catch up, which pays if they are cheap.
    """
    costly = problem.preconditioner is not None and not problem.preconditioner.cheap_normal
    return PRECONDITIONED_ROUNDS if costly and narrow_to_first(problem.f).traits.separable else 1


def _compute_momentum(age: Tensor, like: Tensor) -> Tensor:
    """Compute FISTA's next few extrapolation factors 1 + (k − 1)/(k + 2), from k = `age` steps after a restart."""
    sizes = _extrapolate_ages(age, get_constant(tuple(range(REVIEW_EVERY)), age), like.dtype)
    return sizes.reshape(len(age), -1, *[1] * (like.ndim - 1))


@fuse
def _extrapolate_ages(age: Tensor, steps: Tensor, dtype: torch.dtype) -> Tensor:
    return (2 - 3 / (age[:, None] + steps + 2)).clamp_min(1).to(dtype)


class _Splitting(NamedTuple):
    inner: _Inner
    # Stacked on axis 1, the points on the grid: for the image, and for its filtered copy if the data do not fill it.
    points: Tensor
    # How often padding repeats each entry of x.
    repeats: Tensor | None
    # They are reflected to `offset + sign·points`, and the first also gets twice the padded x.
    offset: Tensor
    sign: Tensor
    # The spectra that take the reflections to twice the projected image, and that image to the points. With no second
    # point, the second spectrum is the data's own share.
    from_direct: Tensor
    from_filtered: Tensor
    spectra: Tensor | None


@dataclass(frozen=True)
class InexactDouglasRachford(_Inexact):
    """Douglas-Rachford splitting for TV deconvolution, with an exact FFT solve for the blur and an inexact TV prox.

    The blur is inverted on a periodic grid. Where the data do not fill that grid, the filtered image is a variable too
    (Almeida and Figueiredo 2013).
    """

    def describe(self, problem: Problem, start: State) -> str:
        return "split the blur from nested steps on TV, by Douglas-Rachford"

    def init(self, problem: Problem, start: State) -> State:
        term, x = problem.convolution_fit, start.x
        assert term is not None
        spectrum, (data, known), weight = term.compute_spectrum(x), term.embed_data(x), term.get_weight(x)
        with torch.no_grad():
            slope = problem.g.typical_scales(make_range_zeros(problem.K, x))[1]
            back, norm = term.fit.back_project_target(x), bound_operator_norm(problem)
            step, ratio = _choose_split_step(spectrum, back, weight, slope, norm, len(term.grid))
        axes, padded = tuple(range(-len(term.grid), 0)), term.pad(x)
        # The filtered copy is held by the geometric mean of the two terms' curvatures.
        penalty = 1.0 if term.window is None else tree.spread(ratio.rsqrt(), x)
        from_direct, from_filtered = _make_projection(spectrum, tree.spread(step * weight, x), penalty)
        repeats = term.fold(torch.ones_like(padded)) if term.pads else None
        closeness = shape_step(1 / step, x) if repeats is None else repeats / shape_step(step, x)
        inner = _Inner(closeness, *_match_steps(problem, start.y, INNER_SHARE * step))
        adjoint = tree.scale(problem.adjoint(start.y), step)
        direct = _pad_to_grid(term.pad(x + (adjoint if repeats is None else adjoint / repeats)), term.grid)
        points, offsets, signs, spectra = [direct], [torch.zeros_like(direct)], [torch.ones_like(direct)], None
        signs[0][term.locate_corner(x)] = -1
        if term.window is None:
            from_filtered = from_filtered * fft.rfftn(data, dim=axes)
        else:
            filtered = fft.irfftn(fft.rfftn(_pad_to_grid(padded, term.grid), dim=axes) * spectrum, term.grid, axes)
            # A warm start's misfit is the dual of the data.
            misfit = known * (filtered - data) / penalty
            points.append(filtered + misfit if start.warm else torch.where(known > 0, data, filtered))
            offsets.append(2 * data / (known + penalty))
            signs.append((penalty - known) / (penalty + known))
            spectra = _stack([torch.ones_like(from_direct), spectrum])
        reflection = _stack(offsets), _stack(signs)
        own = _Splitting(inner, _stack(points), repeats, *reflection, 2 * from_direct, 2 * from_filtered, spectra)
        steps = inner[1:] if problem.h is None else _match_steps(problem, start.y, _find_gradient_step(problem))
        return State(x, start.y, steps[0], steps[1], WarmUp((x, start.y), own), review_at=SPLIT_LENGTH)

    def step(self, problem: Problem, state: State) -> State:
        own: _Splitting = state.memory.own
        term: Any = problem.convolution_fit
        axes, corner = tuple(range(-len(term.grid), 0)), term.locate_corner(state.x)
        point = own.points[:, 0][corner]
        point = point if own.repeats is None else term.fold(point) / own.repeats
        x, y = self._approach(problem, state.x, state.y, point, own.inner)
        reflected = torch.addcmul(own.offset, own.sign, own.points)
        reflected[:, 0][corner].add_(term.pad(x), alpha=2)
        both = _project(fft.rfftn(reflected, dim=axes), own.from_direct, own.from_filtered, own.spectra)
        points = torch.lerp(own.points, fft.irfftn(both, term.grid, axes).sub_(reflected), SPLIT_RELAXATION / 2)
        return state._replace(x=x, y=y, memory=state.memory._replace(own=own._replace(points=points)))


@fuse
def _choose_split_step(spectrum: Tensor, back: Tensor, weight: Any, slope: Tensor, norm: Any, ndim: int) -> Any:
    """Choose the step of Douglas-Rachford from the back-projected data, and return it also as a multiple of 1/L."""
    gains = spectrum.abs()
    gains = gains if gains.ndim == back.ndim else gains[None]
    curvature = quantise((tree.fill(back, 1.0) * weight * tree.largest(gains) ** 2).clamp_min(1e-30), 64)
    guess = tree.divide(tree.scale(back, weight), curvature)
    spread = tree.norm(guess - guess.mean(tuple(range(-ndim, 0)), keepdim=True))
    ratio = quantise(tree.ratio(SPLIT_SHARE * spread * curvature, slope * norm / 8**0.5, 1.0).clamp(*SPLIT_RANGE), 4)
    return ratio / curvature, ratio


@fuse
def _make_projection(spectrum: Tensor, step: Tensor, penalty: Any) -> tuple[Tensor, Tensor]:
    """Make the spectra that take the direct and the filtered reflection to the projected image."""
    gain = step * penalty
    from_direct = (1 / (1 + gain * tree.real_product(spectrum, spectrum))).to(spectrum.dtype)
    return from_direct, from_direct * gain * spectrum.conj()


@fuse
def _project(spectra: Tensor, from_direct: Tensor, from_filtered: Tensor, to_points: Tensor | None) -> Tensor:
    """Take the spectra of the reflections to those of twice the projected points."""
    image = from_filtered if to_points is None else from_filtered * spectra[:, 1]
    image = torch.addcmul(image, spectra[:, 0], from_direct)[:, None]
    return image if to_points is None else image * to_points


def _stack(parts: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), 1)


def _pad_to_grid(x: Tensor, grid: list[int]) -> Tensor:
    """Pad x to the sizes in `grid` by repeating its last entries."""
    for axis, size in enumerate(grid, -len(grid)):
        if (missing := size - x.shape[axis]) > 0:
            x = torch.cat([x, *[x.narrow(axis, -1, 1)] * missing], axis)
    return x

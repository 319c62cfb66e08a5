"""SIMD code for one image row of the TV kernels: the PDHG updates, the stopping test and the backward pass."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

from torchpdhg.kernels.cpu.simd import Lanes
from torchpdhg.kernels.cpu.workspace import Row, make_row_operation

ROOT_HALF = 0.5**0.5


def dot(a: Sequence[Lanes], b: Sequence[Lanes]) -> Lanes:
    return sum((u * v for u, v in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def norm(values: Sequence[Lanes]) -> Lanes:
    return abs(values[0]) if len(values) == 1 else dot(values, values).sqrt()


class Group(NamedTuple):
    """The indices of the TV or TGV dual components that are projected together onto one Euclidean ball."""

    members: list[int]
    # Which per-pixel weight map gives the ball's radius, and whether the group is TGV's second-order term.
    map_index: int = 0
    second: bool = False


class Model:
    """A generator of SIMD code for the operator K, its adjoint and the primal and dual proxes of TV or TGV denoising.

    Planes run over channels, then real and imaginary parts.
    """

    def __init__(self, row: Row) -> None:
        self.row, self.variant, self.fields = row, row.variant, row.fields
        scalars, self.planes = row.scalars, row.variant.planes
        self.tgv = self.variant.regularizer == "tgv"
        self.theta, self.overshoot = scalars["theta"], scalars["relaxation"] - 1
        self.tau, tau2 = (scalars[name] * scalars["tau_factor"] for name in ("tau", "tau2"))
        self.sigma, sigma2 = (scalars[name] * scalars["sigma_factor"] for name in ("sigma", "sigma2"))
        self.pull = self.tau / (1 + self.tau)
        first_duals = self.planes * self.variant.ndim
        self.taus = [self.tau if i < self.planes else tau2 for i in range(len(self.fields.primal))]
        self.sigmas = [self.sigma if i < first_duals else sigma2 for i in range(len(self.fields.dual))]
        self.groups = [Group(list(range(first_duals)))]
        if self.tgv:
            self.groups.append(Group(list(range(first_duals, len(self.fields.dual))), 1, second=True))
        elif self.variant.regularizer == "aniso":
            self.groups = [
                Group(
                    [axis * self.planes + plane for plane in planes],
                    (axis * self.variant.channels + channel) % max(self.variant.weights, 1),
                )
                for axis in range(self.variant.ndim)
                for channel, planes in enumerate(self.list_channels())
            ]

    def list_channels(self) -> list[range]:
        parts = self.variant.parts
        return [range(channel * parts, (channel + 1) * parts) for channel in range(self.variant.channels)]

    def _find_scale(self, dual: int) -> int | None:
        """Return where the scratch buffer holds a dual component's per-pixel gradient scaling, or None if unscaled."""
        return self.fields.weight[1 + dual // self.variant.parts] if self.variant.regularizer == "scaled" else None

    def forward(self, primal: Sequence[int]) -> list[Lanes]:
        """Emit Kx, the TV or TGV finite differences, where `primal` indexes x's components in the scratch buffer."""
        row, n, axes = self.row, self.planes, range(self.variant.ndim)
        slopes = [row.difference(primal[plane], axis) for axis in axes for plane in range(n)]
        if not self.tgv:
            scales = map(self._find_scale, range(len(slopes)))
            return [slope if at is None else slope * row.get(at) for slope, at in zip(slopes, scales, strict=True)]
        field = primal[n:]
        stretch = [row.difference(field[axis * n + plane], axis) for axis in axes for plane in range(n)]
        shear = [
            (row.difference(field[i * n + p], j) + row.difference(field[j * n + p], i)) * ROOT_HALF
            for i, j in combinations(axes, 2)
            for p in range(n)
        ]
        return [slope - row.get(w) for slope, w in zip(slopes, field, strict=True)] + stretch + shear

    def adjoint(self, dual: Sequence[int]) -> list[Lanes]:
        """Emit Kᴴy, the adjoint TV or TGV differences, where `dual` indexes y's components in the scratch buffer."""
        row, n, axes = self.row, self.planes, range(self.variant.ndim)
        terms = [
            [row.difference_adjoint(dual[axis * n + p], axis, self._find_scale(axis * n + p)) for axis in axes]
            for p in range(n)
        ]
        image = [sum(parts[1:], parts[0]) for parts in terms]
        if not self.tgv:
            return image
        stretch, shear = dual[len(axes) * n :], dual[2 * len(axes) * n :]

        def sum_shears(axis: int, plane: int) -> Lanes:
            pairs = [(index, sum(pair) - axis) for index, pair in enumerate(combinations(axes, 2)) if axis in pair]
            first, *others = (row.difference_adjoint(shear[index * n + plane], other) for index, other in pairs)
            return sum(others, first)

        return image + [
            row.difference_adjoint(stretch[axis * n + plane], axis)
            + sum_shears(axis, plane) * ROOT_HALF
            - row.get(dual[axis * n + plane])
            for axis in axes
            for plane in range(n)
        ]

    def get_weight(self, group: Group) -> Lanes:
        factor = self.row.scalars["weight_factor"]
        if group.second or not self.variant.weights:
            return factor * self.row.scalars["weight2" if group.second else "weight"]
        return factor * self.row.get(self.fields.weight[group.map_index])

    def _compute_floor(self, weight: Lanes) -> Lanes:
        floor = weight + self.sigma * self.row.scalars["delta"] if self.variant.huber else weight
        return floor.at_least(self.row.tiny)

    def _compute_shrinkage(self, radius: Lanes, values: Sequence[Lanes], most: Lanes | None = None) -> Lanes:
        """Compute the scale factor min(radius / ‖values‖, most) of a projection onto a ball; `most` defaults to 1."""
        limit, tiny = 1.0 if most is None else most, self.row.tiny
        if len(values) == 1:
            ratio = radius / abs(values[0]).at_least(tiny)
        else:
            ratio = radius.divide_by_root(sum((v * v for v in values[1:]), values[0] * values[0] + tiny**2))
        # Inside the ball the factor is exactly `limit`.
        return ratio.if_above(limit, limit, ratio)

    def project(self, arguments: Sequence[Lanes], factor: Lanes | None = None) -> list[Lanes]:
        """Emit the code for TV's dual prox, which projects each pixel's dual vector v onto a ball.

        The result is v·weight / max(‖v‖, weight + σ·delta), multiplied by `factor` if that is given.
        """
        result = list(arguments)
        for group in self.groups:
            weight, values = self.get_weight(group), [arguments[i] for i in group.members]
            if len(values) == 1 and not self.variant.huber:
                clipped = values[0].at_most(weight).at_least(-weight)
                result[group.members[0]] = clipped if factor is None else factor * clipped
                continue
            top = weight if factor is None else weight * factor
            scale = self._compute_shrinkage(
                top, values, top / self._compute_floor(weight) if self.variant.huber else factor
            )
            for i in group.members:
                result[i] = arguments[i] * scale
        return result

    def project_backward(
        self, group: Group, values: Sequence[Lanes], grads: Sequence[Lanes]
    ) -> tuple[list[Lanes], Lanes, Lanes]:
        """Backpropagate through the dual prox of one norm group, to its argument, its weight and Huber's delta."""
        weight, size = self.get_weight(group), norm(values)
        floor = self._compute_floor(weight)
        inverse = 1 / size.at_least(floor)
        scale, along = weight * inverse, dot(values, grads) * inverse
        radial, through_floor = (
            size.if_above(floor, along * inverse, 0.0),
            size.if_above(floor, 0.0, along * scale),
        )
        pulled = [scale * (grad - value * radial) for grad, value in zip(grads, values, strict=True)]
        return pulled, along - through_floor, -self.sigma * through_floor

    def get_mask(self, channel: int) -> Lanes | None:
        return self.row.get(self.fields.mask[channel % self.variant.masks]) if self.variant.masks else None

    def _compute_share(self, channel: int, errors: Sequence[Lanes]) -> Lanes:
        """Compute the factor s in prox_τf(v) = v + s·(data − v), for one channel of the data term f."""
        if self.variant.fidelity == "l1":
            return self._compute_shrinkage(self.tau, errors)
        mask = self.get_mask(channel)
        return self.pull if mask is None else self.tau * mask / (1 + self.tau * mask)

    def compute_moves(self, x: Sequence[Lanes], gradient: Sequence[Lanes]) -> list[Lanes]:
        """Compute the change of x in the primal update, prox_τf(x − τ·gradient) − x.

        f leaves TGV's vector field alone.
        """
        result, errors = (
            [-tau * push for tau, push in zip(self.taus, gradient, strict=True)],
            self.compute_errors(x, gradient),
        )
        for channel, planes in enumerate(self.list_channels()):
            share = self._compute_share(channel, errors[planes.start : planes.stop])
            for plane in planes:
                if self.variant.fidelity == "given":
                    result[plane] = self.row.get(self.fields.data[plane]) - x[plane]
                elif self.variant.fidelity == "l2" and not self.variant.masks:
                    result[plane] = share * (self.row.get(self.fields.data[plane]) - x[plane] - gradient[plane])
                else:
                    result[plane] = result[plane] + share * errors[plane]
        return result

    def compute_errors(self, x: Sequence[Lanes], gradient: Sequence[Lanes]) -> list[Lanes]:
        """Compute the residual data − (x − τ·gradient) of the point at which the primal prox is taken."""
        data = self.row.get_all(self.fields.data)
        return [data[plane] - x[plane] + self.tau * gradient[plane] for plane in range(self.planes)]

    def fit_backward(self, channel: int, errors: Sequence[Lanes], grads: Sequence[Lanes]) -> list[Lanes]:
        """Backpropagate `grads` through the primal prox to one channel's data.

        The prox's argument gets the rest of `grads`.
        """
        if self.variant.fidelity == "given":
            return list(grads)
        share = self._compute_share(channel, errors)
        if self.variant.fidelity != "l1":
            return [share * grad for grad in grads]
        size = norm(errors)
        radial = size.if_above(self.tau.at_least(self.row.tiny), dot(errors, grads) / size / size, 0.0)
        return [share * (grad - error * radial) for grad, error in zip(grads, errors, strict=True)]

    def measure_fidelity(self, x: Sequence[Lanes], gradient: Sequence[Lanes]) -> tuple[Lanes, Lanes]:
        """Compute the data term f(x) and its part of the duality gap.

        That part is how far f + ⟨gradient, ·⟩ at x is above its minimum.
        """
        values, gaps = [], []
        lower, upper = self.row.scalars["lower"], self.row.scalars["upper"]
        for plane, (data, v) in enumerate(zip(self.row.get_all(self.fields.data), gradient, strict=True)):
            error, mask = x[plane] - data, self.get_mask(plane // self.variant.parts)
            if self.variant.fidelity == "l1":
                value = abs(error)
                gap = value + v * error - ((upper - data) * (1 + v)).at_most((data - lower) * (1 - v)).at_most(0.0)
            elif mask is None:
                value, gap = 0.5 * error * error, 0.5 * (error + v) * (error + v)
            else:
                best = (data - v / mask.at_least(self.row.tiny**2)).at_most(upper).at_least(lower)
                value = 0.5 * mask * error * error
                gap = value + v * (x[plane] - best) - 0.5 * mask * (best - data) * (best - data)
            values.append(value)
            gaps.append(gap)
        return sum(values[1:], values[0]), sum(gaps[1:], gaps[0])

    def measure_regularizer(self, slopes: Sequence[Lanes], dual: Sequence[Lanes]) -> tuple[Lanes, Lanes]:
        """Compute the regularizer g(Kx) and its part of the duality gap, g(Kx) + g*(y) − ⟨Kx, y⟩."""
        values, gaps, delta = [], [], self.row.scalars["delta"]
        for group in self.groups:
            weight = self.get_weight(group)
            z, y = [slopes[i] for i in group.members], [dual[i] for i in group.members]
            size, conjugate = norm(z), -dot(z, y)
            if self.variant.huber:
                size = delta.if_above(size, 0.5 * size * size / delta.at_least(self.row.tiny), size - 0.5 * delta)
                conjugate = conjugate + 0.5 * delta * dot(y, y) / weight.at_least(self.row.tiny)
            values.append(weight * size)
            gaps.append(values[-1] + conjugate)
        return sum(values[1:], values[0]), sum(gaps[1:], gaps[0])


def _ascend(model: Model, y: list[Lanes], slopes: list[Lanes]) -> list[Lanes]:
    return [value + sigma * slope for value, sigma, slope in zip(y, model.sigmas, slopes, strict=True)]


def _update_primal(model: Model, taped: bool) -> None:
    row, fields = model.row, model.fields
    x, gradient = row.get_all(fields.primal), model.adjoint(fields.dual)
    moves = model.compute_moves(x, gradient)
    if taped and fields.taped_primal:
        row.set_all(fields.taped_primal, model.compute_errors(x, gradient), "tape")
    extrapolated, relaxed = (
        [value + share * move for value, move in zip(x, moves, strict=True)]
        for share in (1 + model.theta, row.scalars["relaxation"])
    )
    row.set_all([*fields.extrapolated, *fields.primal], extrapolated + relaxed)
    if taped and fields.taped_moves:
        row.set_all(fields.taped_moves, moves + extrapolated, "tape")


def _update_dual(model: Model, taped: bool) -> None:
    row, fields = model.row, model.fields
    y = row.get_all(fields.dual)
    arguments = _ascend(model, y, model.forward(fields.extrapolated))
    projected = model.project(arguments, row.scalars["relaxation"])
    row.set_all(fields.dual, [new - model.overshoot * old for old, new in zip(y, projected, strict=True)])
    if taped:
        row.set_all(fields.taped_dual, arguments, "tape")


def _update(row: Row, primal: bool, dual: bool, taped: bool) -> None:
    """Emit the code for the primal update of one image row and the dual update of the previous row.

    In one loop, the additions of the first hide behind the root and division of the second. With no division
    to wait for, two short loops overlap better.
    """
    model = Model(row)

    def primal_half() -> None:
        if primal:
            _update_primal(model, taped)

    def dual_half() -> None:
        if dual:
            with row.behind():
                _update_dual(model, taped)

    def both() -> None:
        primal_half()
        dual_half()

    if primal:
        row.extend_left(row.fields.dual)
    if dual:
        with row.behind():
            row.extend_right(row.fields.extrapolated)
    for body in (primal_half, dual_half) if model.tau.has_fast_root else (both,):
        row.emit_loop(body)


update_first, update, update_last, record_first, record, record_last = (
    make_row_operation(partial(_update, primal=primal, dual=dual, taped=taped))
    for taped in (False, True)
    for primal, dual in [(True, False), (True, True), (False, True)]
)


def _measure_tgv(model: Model) -> list[Lanes]:
    """Compute each pixel's share of the sums of `TGVKernel.measure`."""
    row, fields = model.row, model.fields
    x, y = row.get_all(fields.primal), row.get_all(fields.dual)
    gradient, slopes = model.adjoint(fields.dual), model.forward(fields.primal)
    # As in torch, a move that is lost to rounding counts as none.
    moves = [(value + move) - value for value, move in zip(x, model.compute_moves(x, gradient), strict=True)]
    residual = [move * (1 / tau) for move, tau in zip(moves, model.taus, strict=True)]
    arguments = _ascend(model, y, slopes)
    point = [
        (v - p) * (1 / sigma) for v, p, sigma in zip(arguments, model.project(arguments), model.sigmas, strict=True)
    ]
    excess = [slope - near for slope, near in zip(slopes, point, strict=True)]
    misfits = []
    for channel, planes in enumerate(model.list_channels()):
        errors, mask = [x[plane] - row.get(fields.data[plane]) for plane in planes], model.get_mask(channel)
        misfit = norm(errors) if model.variant.fidelity == "l1" else 0.5 * dot(errors, errors)
        misfits.append(misfit if mask is None else mask * misfit)
    weights = [model.get_weight(group) for group in model.groups]
    penalties = [dot(weights, [norm([z[i] for i in g.members]) for g in model.groups]) for z in (slopes, point)]
    squares = []
    for values in (x, y, slopes, gradient, residual, excess):
        first = model.planes if len(values) == len(x) else model.planes * model.variant.ndim
        squares += [dot(part, part) for part in (values[:first], values[first:])]
    return [sum(misfits[1:], misfits[0]), *penalties, dot(_ascend(model, y, excess), excess), *squares]


@make_row_operation
def measure_row(row: Row) -> None:
    """Emit code that takes the stopping test's sums over one image row.

    For TV they are the objective, the duality gap and the two squared residuals.
    """
    model, fields = Model(row), row.fields
    per_tau, per_sigma = 1 / model.tau, 1 / model.sigma

    def body() -> list[Lanes]:
        x, y = row.get_all(fields.primal), row.get_all(fields.dual)
        gradient, slopes = model.adjoint(fields.dual), model.forward(fields.primal)
        terms = zip(model.measure_fidelity(x, gradient), model.measure_regularizer(slopes, y), strict=True)
        primal = [move * per_tau for move in model.compute_moves(x, gradient)]
        dual = [(a - b) * per_sigma for a, b in zip(y, model.project(_ascend(model, y, slopes)), strict=True)]
        return [*(f + g for f, g in terms), dot(primal, primal), dot(dual, dual)]

    row.extend_left(fields.dual)
    row.extend_right(fields.primal)
    if model.tgv:
        return row.emit_loop(partial(_measure_tgv, model), precise=[index < 4 for index in range(row.variant.sums)])
    row.emit_loop(body, precise=(True, True, False, False))


# In the backward pass the primal and dual fields hold their own gradients, and `extrapolated` holds the
# gradient of the primal prox's argument. That, and `grad_argument`, are kept times their steps.


def _pull_through_projection(model: Model, dual: list[Lanes]) -> list[Lanes]:
    """Emit the backward pass of the dual prox.

    With learned steps it gives the gradient of the weight's logarithm, and delta's share in that of log σ.
    """
    row, fields, weights, deltas = model.row, model.fields, [], []
    for group in model.groups:
        grads = [dual[i] for i in group.members]
        values = [row.get(fields.taped_dual[i], "tape") for i in group.members]
        pulled, to_weight, to_delta = model.project_backward(
            group, values, [row.scalars["relaxation"] * g for g in grads]
        )
        for i, grad, through in zip(group.members, grads, pulled, strict=True):
            row.set(fields.grad_argument[i], model.sigmas[i] * through)
            row.set(fields.dual[i], through - model.overshoot * grad)
        parameters = row.scalars["weight_factor"] * to_weight, to_delta
        for field, grad in zip([fields.grad_weight[group.map_index], *fields.grad_delta], parameters):
            row.set(field, row.get(field) + grad)
        weights.append(to_weight * model.get_weight(group))
        deltas.append(to_delta * row.scalars["delta"])
    return [sum(terms[1:], terms[0]) for terms in (weights, deltas)[: _count_sums(row)]]


def _count_sums(row: Row) -> int:
    return row.variant.learned * (1 + row.variant.huber)


def _back_to_dual(row: Row, adjoint: bool, projection: bool) -> None:
    """Emit code that backpropagates one image row through Kᴴy, and then through the dual prox that produced y."""
    model, fields = Model(row), row.fields

    def body() -> list[Lanes]:
        dual = row.get_all(fields.dual)
        if adjoint:
            dual = [grad - slope for grad, slope in zip(dual, model.forward(fields.extrapolated), strict=True)]
        if projection:
            return _pull_through_projection(model, dual)
        row.set_all(fields.dual, dual)
        return []

    if adjoint:
        row.extend_right(fields.extrapolated)
    row.emit_loop(body, [False] * (projection * _count_sums(row)))


back_through_projection, back_through_both, back_through_adjoint = (
    make_row_operation(partial(_back_to_dual, adjoint=adjoint, projection=projection))
    for adjoint, projection in [(False, True), (True, True), (True, False)]
)


@make_row_operation
def back_through_fit(row: Row) -> None:
    """Emit the code that backpropagates through PDHG's primal update, for one image row."""
    model, fields = Model(row), row.fields
    relaxation = row.scalars["relaxation"]

    def body() -> list[Lanes]:
        old, to_argument = row.get_all(fields.primal), []
        extrapolated = model.adjoint(fields.grad_argument)
        errors = row.get_all(fields.taped_primal, "tape")
        for channel, planes in enumerate(model.list_channels()):
            fitted = [relaxation * old[plane] + (1 + model.theta) * extrapolated[plane] for plane in planes]
            to_data = model.fit_backward(channel, errors[planes.start : planes.stop], fitted)
            for plane, grad, share in zip(planes, fitted, to_data, strict=True):
                direct = model.overshoot * old[plane] + model.theta * extrapolated[plane]
                row.set(fields.grad_data[plane], row.get(fields.grad_data[plane]) + share)
                row.set(fields.extrapolated[plane], model.tau * (grad - share))
                row.set(fields.primal[plane], grad - share - direct)
                to_argument.append(grad - share)
        # TGV's vector field has no prox.
        for plane in range(model.planes, len(fields.primal)):
            fitted_field = relaxation * old[plane] + (1 + model.theta) * extrapolated[plane]
            row.set(fields.extrapolated[plane], model.taus[plane] * fitted_field)
            row.set(fields.primal[plane], old[plane] + extrapolated[plane])
        if not row.variant.learned:
            return []
        # Sum the gradients of the learned log τ, log σ and θ.
        taped = row.get_all(fields.taped_moves, "tape")
        moves, ahead = taped[: model.planes], taped[model.planes :]
        # For any prox, the derivative of the update by log τ is the prox's Jacobian times the move.
        return [dot(to_argument, moves), dot(extrapolated, ahead), dot(extrapolated, moves)]

    row.extend_left(fields.grad_argument)
    row.emit_loop(body, [False] * (3 * row.variant.learned))

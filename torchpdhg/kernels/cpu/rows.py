"""What a kernel does to one row: the two updates, the stopping test's sums, and the backward pass."""

from functools import partial

from torchpdhg.kernels.cpu.lanes import Lanes
from torchpdhg.kernels.cpu.model import Model, dot
from torchpdhg.kernels.cpu.workspace import Row, row_operation


def _descent(model: Model, x: list[Lanes], force: list[Lanes]) -> list[Lanes]:
    return [value - tau * push for value, tau, push in zip(x, model.taus, force, strict=True)]


def _ascent(model: Model, y: list[Lanes], slopes: list[Lanes]) -> list[Lanes]:
    return [value + sigma * slope for value, sigma, slope in zip(y, model.sigmas, slopes, strict=True)]


def _beyond(old: list[Lanes], new: list[Lanes], share: Lanes) -> list[Lanes]:
    return [b + share * (b - a) for a, b in zip(old, new, strict=True)]


def _update_primal(row: Row, taped: bool) -> None:
    model, fields = Model(row), row.fields

    def body() -> None:
        x = row.get_all(fields.primal)
        arguments = _descent(model, x, model.adjoint(fields.dual))
        fitted = model.fit(arguments)
        if taped and fields.taped_primal:
            errors = [d - u for d, u in zip(row.get_all(fields.data), arguments, strict=True)]
            row.set_all(fields.taped_primal, errors, "tape")
        row.set_all(fields.extrapolated, _beyond(x, fitted, model.theta))
        row.set_all(fields.primal, _beyond(x, fitted, model.overshoot))

    row.extend_left(fields.dual)
    row.vectors(body)


def _update_dual(row: Row, taped: bool) -> None:
    model, fields = Model(row), row.fields

    def body() -> None:
        y = row.get_all(fields.dual)
        arguments = _ascent(model, y, model.forward(fields.extrapolated))
        row.set_all(fields.dual, _beyond(y, model.project(arguments), model.overshoot))
        if taped:
            row.set_all(fields.taped_dual, arguments, "tape")

    row.extend_right(fields.extrapolated)
    row.vectors(body)


update_primal = row_operation(partial(_update_primal, taped=False))
update_dual = row_operation(partial(_update_dual, taped=False))
record_primal = row_operation(partial(_update_primal, taped=True))
record_dual = row_operation(partial(_update_dual, taped=True))


@row_operation
def measure_row(row: Row) -> None:
    """The objective, the gap, and the squares of the two residuals."""
    model, fields = Model(row), row.fields
    if model.tgv:
        return
    per_tau, per_sigma = 1 / model.tau, 1 / model.sigma

    def body() -> list[Lanes]:
        x, y = row.get_all(fields.primal), row.get_all(fields.dual)
        force, slopes = model.adjoint(fields.dual), model.forward(fields.primal)
        terms = zip(model.fidelity_terms(x, force), model.regularizer_terms(slopes, y), strict=True)
        primal = [(a - b) * per_tau for a, b in zip(x, model.fit(_descent(model, x, force)), strict=True)]
        dual = [(a - b) * per_sigma for a, b in zip(y, model.project(_ascent(model, y, slopes)), strict=True)]
        return [*(f + g for f, g in terms), dot(primal, primal), dot(dual, dual)]

    row.extend_left(fields.dual)
    row.extend_right(fields.primal)
    row.vectors(body, sums=4)


# In the backward pass the primal and dual fields hold their own gradients, and `extrapolated` holds the
# gradient of the primal prox's argument.


@row_operation
def back_through_projection(row: Row) -> None:
    model, fields = Model(row), row.fields
    relaxation = row.scalars["relaxation"]

    def body() -> None:
        for group in model.groups:
            grads = [row.get(fields.dual[i]) for i in group.members]
            values = [row.get(fields.taped_dual[i], "tape") for i in group.members]
            pulled, *parameters = model.project_backward(group, values, [relaxation * grad for grad in grads])
            for i, grad, through in zip(group.members, grads, pulled, strict=True):
                row.set(fields.grad_argument[i], through)
                row.set(fields.dual[i], through - model.overshoot * grad)
            for field, grad in zip([fields.grad_weight[group.map_index], *fields.grad_delta], parameters, strict=False):
                row.set(field, row.get(field) + grad)

    row.vectors(body)


@row_operation
def back_through_fit(row: Row) -> None:
    model, fields = Model(row), row.fields
    relaxation = row.scalars["relaxation"]

    def body() -> None:
        old = row.get_all(fields.primal)
        extrapolated = [model.sigma * value for value in model.adjoint(fields.grad_argument)]
        errors = row.get_all(fields.taped_primal, "tape")
        for channel, planes in enumerate(model.channels()):
            fitted = [relaxation * old[plane] + (1 + model.theta) * extrapolated[plane] for plane in planes]
            to_data = model.fit_backward(channel, errors[planes.start : planes.stop], fitted)
            for plane, grad, share in zip(planes, fitted, to_data, strict=True):
                direct = model.overshoot * old[plane] + model.theta * extrapolated[plane]
                row.set(fields.grad_data[plane], row.get(fields.grad_data[plane]) + share)
                row.set(fields.extrapolated[plane], grad - share)
                row.set(fields.primal[plane], grad - share - direct)

    row.extend_left(fields.grad_argument)
    row.vectors(body)


@row_operation
def back_through_adjoint(row: Row) -> None:
    model, fields = Model(row), row.fields

    def body() -> None:
        pairs = zip(row.get_all(fields.dual), model.forward(fields.extrapolated), strict=True)
        row.set_all(fields.dual, [grad - model.tau * slope for grad, slope in pairs])

    row.extend_right(fields.extrapolated)
    row.vectors(body)

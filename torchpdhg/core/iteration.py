"""The primal-dual hybrid gradient (PDHG) iteration, and its schedules of relaxation and step sizes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree

# Every so many steps one is unrelaxed: its iterates are prox outputs, and so feasible.
PLAIN_EVERY = 10
# A solve that outlasts this count has wide flat regions, across which a τ that fell as 1/k would be too short.
KNEE, LATE_POWER = 120, 0.55


class Step(NamedTuple):
    """The parameters of one PDHG iteration: multipliers of the step sizes τ and σ, extrapolation θ, and relaxation.

    A zero `tau` leaves x as it is, which makes the step a dual update alone.
    """

    tau: float = 1.0
    sigma: float = 1.0
    theta: Any = 1.0
    relaxation: float = 1.0


def primal_dual_step(
    x: Tree,
    y: Tree,
    update_x: Callable[[Tree, Tree], Tree],
    update_y: Callable[[Tree, Tree], Tree],
    theta: Any = 1.0,
    relaxation: float = 1.0,
) -> tuple[Tree, Tree]:
    """Take one PDHG iteration from (x, y): `update_x`, extrapolation by `theta`, `update_y`, then relaxation.

    The dual update comes second, so no extrapolated point is kept between steps. After one first dual
    update, the primal iterates are those of Chambolle and Pock's dual-first form.
    """
    x_next = update_x(x, y)
    y_next = update_y(y, tree.add_scaled(x_next, theta, tree.sub(x_next, x)))
    if relaxation == 1:
        return x_next, y_next
    return tree.blend(x, x_next, relaxation), tree.blend(y, y_next, relaxation)


def make_relaxed_steps(done: int, count: int, relaxation: float, theta: Any = 1.0) -> list[Step]:
    """List the parameters of the next `count` PDHG iterations, over-relaxing all but every tenth and the last."""
    relaxed, plain = Step(theta=theta, relaxation=relaxation), Step(theta=theta)
    ends = range(done + 1, done + count + 1)
    return [plain if end % PLAIN_EVERY == 0 or end == done + count else relaxed for end in ends]


def compute_step_divisor(count: int) -> float:
    """Compute the factor by which accelerated PDHG has shrunk the primal step size at iteration `count`.

    It equals `count` at first, and later grows as a root of it.
    """
    return count if count <= KNEE else KNEE * (count / KNEE) ** LATE_POWER


def accelerate_steps(steps: list[Step], now: int) -> list[Step]:
    """Return the iterations `steps` with accelerated PDHG's step sizes; the first is iteration number `now`."""
    first = compute_step_divisor(now)
    return [
        Step(first / compute_step_divisor(k), compute_step_divisor(k + 1) / first, 1.0, step.relaxation)
        for k, step in enumerate(steps, now)
    ]

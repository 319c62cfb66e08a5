"""The one place that chooses a method."""

from dataclasses import dataclass

from torch import Tensor

from torchpdhg.solvers.methods.base import Method, Start, require_relaxation
from torchpdhg.solvers.methods.openings import Falling, Handover, Nested
from torchpdhg.solvers.methods.rebalanced import Rebalanced, RebalancedFixedPoint
from torchpdhg.solvers.problem import Problem


@dataclass(frozen=True)
class Adaptive(Method):
    """Over-relaxed Chambolle-Pock, or PDFP if there is a smooth term, with steps set from distances.

    After epochs of growing length, each block's step moves towards the distance that the block travelled,
    as the primal weight does in Applegate et al. (2021). A matrix K also gets diagonal steps. Where K is a
    gradient there are two openings. With a strongly convex f, the first 100 iterations follow a falling schedule.
    With a smooth term and no f, each of the first 1000 is a gradient step with momentum, then ten steps
    towards the prox of g(K·).
    """

    name = "adaptive"
    relaxation: float = 1.9

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def check(self, problem: Problem) -> None:
        return

    def resolved(self, problem: Problem, start: Start) -> tuple[Method, str]:
        known = problem.structure
        then = Rebalanced(self.relaxation) if problem.h is None else RebalancedFixedPoint(self.relaxation)
        if start.has_steps or not known.differences:
            nesting = ", and not the faster nested steps, which need one Gradient for K" * (problem.h is not None)
            return then, f"adaptive took rebalanced steps{nesting}"
        if problem.h is None:
            if _is_strongly_convex(problem):
                return Handover(Falling(self.relaxation), then), "adaptive opened with falling steps"
            return then, "adaptive took rebalanced steps, since falling ones need f strongly convex by a plain number"
        if known.has_f:
            return then, "adaptive took rebalanced steps, and not the faster nested steps, which allow no f"
        return Handover(Nested(self.relaxation), then), "adaptive took nested steps"


def _is_strongly_convex(problem: Problem) -> bool:
    convexity = problem.f.strong_convexity(problem.like)
    return not isinstance(convexity, Tensor) and convexity > 0


def automatic(problem: Problem, has_steps: bool) -> str:
    """The name of the method for `method="auto"`."""
    known = problem.structure
    if has_steps:
        return "chambolle_pock" if problem.h is None else "pdfp"
    if problem.h is not None:
        return "adaptive" if known.has_g else "fista"
    if known.distance_weight is not None and problem.K._unitary:
        return "dual_proximal_gradient"
    # With no curvature anywhere the iterates circle the solution, which only restarts cure.
    return "restarted" if known.holds_matrix and not known.curved else "adaptive"

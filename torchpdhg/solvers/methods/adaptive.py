"""The one place that chooses a method."""

from dataclasses import dataclass

from torch import Tensor

from torchpdhg.solvers.methods.base import Method, Start, require_relaxation
from torchpdhg.solvers.methods.nested import Nested, Split
from torchpdhg.solvers.methods.openings import Falling, Handover
from torchpdhg.solvers.methods.rebalanced import Rebalanced, RebalancedFixedPoint
from torchpdhg.solvers.problem import Problem


@dataclass(frozen=True)
class Adaptive(Method):
    """PDHG that sets its own steps, by the idea of the primal weight (Applegate et al. 2021).

    It minimises f(x) + g(Kx) + h(x) by the iteration of `ChambollePock`, over-relaxed, or by that of `PDFP` if there
    is an h. After epochs of growing length, it sets

        τ/σ ≈ (distance that x travelled / distance that y travelled)²

    for each block and sample, and a matrix K gets a step for each row and column. It converges if the steps settle,
    since τσ‖K‖² < 1 and τ < 2/L always hold.

    Where K is a gradient, it opens with a faster heuristic. With a strongly convex f, the first 100 to 2000 iterations
    take falling steps. With a blur, each of the first 400 is a Douglas-Rachford step with ten inner steps towards the
    prox of g(K·). With any other smooth term, each of the first 1000 is a gradient step with momentum and ten such
    inner steps.

    Args:
        relaxation: Over-relaxation of the pair (x, y), between 0 and 2.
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
        preconditioned = not known.has_g and problem.metric is not None
        if start.has_steps or not (known.differences or (known.second_order and problem.h) or preconditioned):
            nesting = ", and not the faster nested steps, which need TV or TGV alone in g" * (problem.h is not None)
            return then, f"adaptive took rebalanced steps{nesting}"
        if problem.blur is not None:
            return Handover(Split(self.relaxation), then), "adaptive split the blur from nested steps on TV"
        if problem.h is not None:
            how = "" if problem.metric is None else ", preconditioned by an FFT"
            return Handover(Nested(self.relaxation), then), f"adaptive took nested steps{how}"
        if _is_strongly_convex(problem):
            return Handover(Falling(self.relaxation), then), "adaptive opened with falling steps"
        return then, "adaptive took rebalanced steps, since falling ones need f strongly convex by a plain number"


def _is_strongly_convex(problem: Problem) -> bool:
    convexity = problem.f.strong_convexity(problem.like)
    return not isinstance(convexity, Tensor) and convexity > 0


def automatic(problem: Problem, has_steps: bool) -> str:
    """The name of the method for `method="auto"`."""
    known = problem.structure
    if has_steps:
        return "chambolle_pock" if problem.h is None else "pdfp"
    if problem.h is not None:
        return "adaptive" if known.has_g or problem.metric is not None else "fista"
    if known.distance_weight is not None and problem.K._unitary:
        return "dual_proximal_gradient"
    # With no curvature anywhere the iterates circle the solution, which only restarts cure.
    return "restarted" if known.holds_matrix and not known.curved else "adaptive"

"""The methods, by name, and the automatic choice among them."""

from torch import Tensor

from torchpdhg._checks import require_choice
from torchpdhg._module import parts_of
from torchpdhg.functions import KL, Huber, LeastSquares, SquaredL2, Zero
from torchpdhg.operators import Matrix
from torchpdhg.solvers.methods.accelerated import Accelerated
from torchpdhg.solvers.methods.adaptive import Adaptive, GapGuided, ResidualBalancing
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.methods.chambolle_pock import PDFP, ChambollePock, CondatVu
from torchpdhg.solvers.methods.proximal_gradient import DualProximalGradient, ForwardBackward
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.methods.splitting import ADMM, DouglasRachford
from torchpdhg.solvers.problem import Problem

CURVED = (SquaredL2, LeastSquares, Huber, KL)
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        ChambollePock(),
        Accelerated(),
        Adaptive(),
        ResidualBalancing(),
        Restarted(),
        GapGuided(),
        PDFP(),
        CondatVu(),
        DualProximalGradient(),
        ForwardBackward(),
        ForwardBackward(momentum=True),
        DouglasRachford(),
        ADMM(),
    )
} | {"pdhg": ChambollePock(theta=0.0)}


def choose_method(method: str | Method, problem: Problem, has_steps: bool) -> Method:
    if not isinstance(method, Method):
        require_choice(method, ("auto", *METHODS), "method")
        method = METHODS[_automatic(problem, has_steps) if method == "auto" else method]
    method.check(problem)
    return method


def _automatic(problem: Problem, has_steps: bool) -> str:
    if has_steps:
        return "chambolle_pock" if problem.h is None else "pdfp"
    if problem.h is not None:
        return "fista" if isinstance(problem.g, Zero) else "adaptive"
    convexity = problem.f.strong_convexity(problem.like)
    strongly_convex = not isinstance(convexity, Tensor) and convexity > 0
    if strongly_convex and problem.K._unitary and isinstance(problem.f, SquaredL2):
        return "dual_proximal_gradient"
    if not any(isinstance(part, Matrix) for part in parts_of(problem.K)):
        return "adaptive"
    # With no curvature anywhere the iterates circle the solution, which only restarts cure.
    curved = any(isinstance(part, CURVED) for term in (problem.f, problem.g) for part in parts_of(term))
    return "adaptive" if curved else "restarted"

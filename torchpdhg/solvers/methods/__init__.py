"""The methods, by name."""

from torchpdhg.core.checks import require_choice
from torchpdhg.solvers.methods.accelerated import Accelerated
from torchpdhg.solvers.methods.adaptive import Adaptive, automatic
from torchpdhg.solvers.methods.base import Method, Start
from torchpdhg.solvers.methods.chambolle_pock import PDFP, ChambollePock, CondatVu
from torchpdhg.solvers.methods.heuristics import GapGuided, ResidualBalancing
from torchpdhg.solvers.methods.proximal_gradient import DualProximalGradient, ForwardBackward
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.methods.splitting import ADMM, DouglasRachford
from torchpdhg.solvers.methods.stochastic import SPDHG
from torchpdhg.solvers.problem import Problem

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
        SPDHG(),
    )
} | {"pdhg": ChambollePock(theta=0.0)}


def choose_method(method: str | Method, problem: Problem, start: Start) -> tuple[Method, str]:
    """And a clause that says what runs."""
    if not isinstance(method, Method):
        require_choice(method, ("auto", *METHODS), "method")
        method = METHODS[automatic(problem, start.has_steps) if method == "auto" else method]
    method.check(problem)
    return method.resolved(problem, start)

"""The built-in optimisation methods, and the table that maps each `method=` name to one of them."""

from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.methods.chambolle_pock import (
    PDFP,
    Accelerated,
    ChambollePock,
    CondatVu,
    GapGuided,
    ResidualBalancing,
)
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.methods.splitting import ADMM, DouglasRachford, DualProximalGradient, ForwardBackward
from torchpdhg.solvers.methods.stochastic import SPDHG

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

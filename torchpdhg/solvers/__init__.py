"""The optimisation methods that `solve` takes as `method=`, and the base classes for writing a new one."""

from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import Method, State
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
from torchpdhg.solvers.problem import Problem

__all__ = [
    "ADMM",
    "PDFP",
    "SPDHG",
    "Accelerated",
    "Adaptive",
    "ChambollePock",
    "CondatVu",
    "DouglasRachford",
    "DualProximalGradient",
    "ForwardBackward",
    "GapGuided",
    "Method",
    "Problem",
    "ResidualBalancing",
    "Restarted",
    "State",
]

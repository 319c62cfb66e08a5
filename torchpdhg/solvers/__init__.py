"""The methods that `solve` takes as `method=`, when their names alone do not give the options wanted."""

from torchpdhg.solvers.methods.accelerated import Accelerated
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.chambolle_pock import PDFP, ChambollePock, CondatVu
from torchpdhg.solvers.methods.heuristics import GapGuided, ResidualBalancing
from torchpdhg.solvers.methods.proximal_gradient import DualProximalGradient, ForwardBackward
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.methods.splitting import ADMM, DouglasRachford
from torchpdhg.solvers.methods.stochastic import SPDHG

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
    "ResidualBalancing",
    "Restarted",
]

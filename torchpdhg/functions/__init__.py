"""Convex functions of batched variables, each with a value, a prox and a conjugate."""

from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.calculus import Conjugate, SeparableSum
from torchpdhg.functions.custom import Prox, Smooth
from torchpdhg.functions.indicators import Bounded, Box, HalfSpace, L1Ball, L2Ball, Point, Simplex
from torchpdhg.functions.losses import KL, Hinge, Pinball
from torchpdhg.functions.norms import L1, L2, L21, Huber, Linf, Nuclear
from torchpdhg.functions.quadratic import LeastSquares, Linear, SquaredL2, Zero
from torchpdhg.functions.total_variation import TotalVariation

__all__ = [
    "KL",
    "L1",
    "L2",
    "L21",
    "Bounded",
    "Box",
    "Conjugate",
    "Function",
    "HalfSpace",
    "Hinge",
    "Huber",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "Linf",
    "Nuclear",
    "Pinball",
    "Point",
    "Prox",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SquaredL2",
    "TotalVariation",
    "Traits",
    "Zero",
]

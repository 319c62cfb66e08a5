"""Moving the terms of a sum between f, which needs a prox, and h, which needs a gradient."""

from functools import reduce
from operator import add

from torchpdhg.core.module import list_modules
from torchpdhg.functions import Function, Zero
from torchpdhg.functions.base import Summed, is_affine
from torchpdhg.functions.simplify import simplify_function
from torchpdhg.solvers.arguments import Terms
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.options import SolverOptions


def regroup_sums(terms: Terms, options: SolverOptions) -> Terms:
    """The same problem, in which the smooth terms of a sum in f have joined h wherever f would have no prox.

    For a method that takes no gradient steps, an affine h joins f instead.
    """
    f, h, x, method = terms.f, terms.h, terms.x, options.method
    plain = simplify_function(f, x) if any(isinstance(part, Summed) for part in list_modules(f)) else f
    # Beside TV, nested steps on a linear h take a small share of the iterations that a shifted prox does.
    nested = options.is_free and terms.K.traits.gradient_order == 1
    if isinstance(plain, Summed) and (plain.split_affine(x) is None or (nested and plain.traits.constraint)):
        rest: list[Function] = []
        smooth = [] if h is None else [h]
        for part in plain.functions:
            (rest if part.lipschitz(x) is None else smooth).append(part)
        f, h = reduce(add, rest or [Zero()]), reduce(add, smooth) if smooth else None
    chosen = METHODS.get(method) if isinstance(method, str) else method
    if h is not None and not getattr(chosen, "takes_smooth", True) and is_affine(h, x):
        f, h = f + h, None
    return terms._replace(f=f, h=h)

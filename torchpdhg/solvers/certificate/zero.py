"""An optimum of zero, which no relative test can accept."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.analysis.pieces import VANISHING, Piece

# In rounding errors: of each entry of x, and of the spread of a term's argument.
OF_X, OF_SPREAD = 2, 64


def is_rounding(pieces: Sequence[Piece], x: Tree) -> Tensor:
    """For terms that are never negative: whether each one is below what rounding alone would add to it.

    Each is judged alone, or a heavy regularizer's sensitivity would excuse any misfit of the data.
    """
    eps, result = tree.eps(x), tree.fill(x, 0.0) == 0
    jitter = tree.apply(lambda leaf, noise: OF_X * eps * leaf.abs() * noise.sgn(), x, tree.random_like(x))
    for piece in pieces:
        function: Any = piece.function
        image, change = tree.double((piece(x), piece(jitter)))
        spread = tree.norm(image - tree.spread(tree.total(image.real) / image[0].numel(), image))
        noise = tree.random_like(image, seed=1)
        change = tree.add_scaled(change, OF_SPREAD * eps * spread / tree.norm(noise), noise)
        here, *near = (
            function(function.prox(image + sign * change, max(VANISHING, torch.finfo(image.dtype).tiny ** 0.5)))
            for sign in (0, 1, -1)
        )
        result = result & (2 * here <= torch.maximum(*near))
    return result

"""Bounding an operator's norm by the Lanczos method."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import Map, bound_largest_eigenvalue, restrict
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.codegen import fuse

LANCZOS_STEPS = 32
# Lanczos approaches from below. After 32 steps it is over 3% short with probability under 1e-6·√n,
# whatever the spectrum (Kuczyński and Woźniakowski 1992).
LANCZOS_MARGIN = 1.03


def estimate_norm(normal: Map, like: Tree, steps: int = LANCZOS_STEPS) -> Tensor:
    """Bound each sample's operator norm ‖K‖ from above by the Lanczos method on `normal`, which applies KᴴK.

    With fewer steps than the default it is only an estimate.
    """
    with torch.no_grad():
        vector = tree.random_like(like)
        vector = tree.divide(vector, tree.norm(vector))
        previous, beta = tree.zeros_like(vector), tree.fill(like, 0.0)
        alphas, betas = [], []
        for _ in range(min(steps, 2 * tree.count_entries(like))):
            following, alpha, beta = _take_step(restrict(normal(vector), vector), vector, previous, beta)
            previous, vector = vector, following
            alphas.append(alpha)
            betas.append(beta)
        band = torch.diag_embed(torch.stack(betas, 1)[:, :-1], 1)
        tridiagonal = torch.diag_embed(torch.stack(alphas, 1)) + band + band.mT
        return LANCZOS_MARGIN * bound_largest_eigenvalue(tridiagonal).sqrt()


@fuse
def _take_step(image: Tree, vector: Tree, previous: Tree, beta: Tensor) -> tuple[Tree, Tensor, Tensor]:
    """Make the next Lanczos vector from the `image` of the last, and return it with the new α and β."""
    alpha = tree.dot(vector, image)
    image = tree.add_scaled(tree.add_scaled(image, alpha, vector, -1), beta, previous, -1)
    beta = tree.norm(image)
    beta = torch.where(beta > 100 * tree.eps(vector) * alpha.abs(), beta, 0.0)
    return tree.scale(image, tree.ratio(tree.fill(beta, 1.0), beta)), alpha, beta

"""How a network, whose steps suit an operator of norm near 1, meets one of any other norm."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import at_hand, readable
from torchpdhg.core.linalg import lanczos_norm, quantise
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import Multiple

# Norms in this range count as near 1, and are left alone. It holds blurs, masks, coils and downsampling by up to 4.
LEAST_NORM, MOST_NORM = 0.2, 2.02
# Lanczos steps for an operator that states no norm. They come within a few percent, at the cost of a few iterations.
ROUGH_STEPS = 8


def measure_gain(A: LinearOperator, like: Tensor, most: float = MOST_NORM) -> Tensor | None:
    """The (B,) norm of A where it is far from 1, and 1 elsewhere; or None if it is plainly near 1 for all samples.

    `like` is the back-projection Aᴴy.
    """
    with torch.no_grad():
        bound = A.norm_bound(like)
        if isinstance(bound, (int, float)) and LEAST_NORM <= bound <= most:
            return None
        near = torch.zeros(len(like), dtype=torch.bool, device=like.device)
        if bound is None:
            # Aᴴy lies mostly along what A amplifies most, so one call of A tells the usual case.
            rough = tree.ratio(tree.norm(A(like)), tree.norm(like), 1.0)
            near = (rough >= LEAST_NORM) & (rough <= most)
            if readable(near) and near.all():
                return None
            bound = lanczos_norm(A.normal, like, ROUGH_STEPS)
    norm = tree.filled(like, 0.0) + bound
    far = ~near & (norm > 0) & ((norm < LEAST_NORM) | (norm > most))
    return None if at_hand(far) and not far.any() else torch.where(far, quantise(norm, 64), 1.0)


def normalise(A: LinearOperator, y: Tensor, gain: Tensor) -> tuple[LinearOperator, Tensor]:
    """The operator and the data, both divided by a gain that is one number, or one for each sample."""
    gain = torch.where(gain > 0, gain, 1.0).to(tree.real_dtype(y))
    gain = gain.reshape(()) if gain.numel() == 1 else gain
    return Multiple(A, 1 / gain), tree.divide(y, gain)

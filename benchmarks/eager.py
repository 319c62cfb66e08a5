"""The plain torch loop that a researcher would write, as a baseline."""

import math

import torch
from torch.nn.functional import pad


def eager_tv(y, weight, iterations, callback=None):
    """Accelerated Chambolle-Pock on ½‖x − y‖² + weight·TV(x), over the last two axes."""
    tau, sigma = 1.0, 1 / 8
    x, ahead, down, across = y, y, torch.zeros_like(y), torch.zeros_like(y)
    for _ in range(iterations):
        down = down + sigma * pad(ahead.diff(dim=-2), (0, 0, 0, 1))
        across = across + sigma * pad(ahead.diff(dim=-1), (0, 1))
        scale = weight / (down * down + across * across).clamp_min(weight * weight).sqrt()
        down, across = down * scale, across * scale
        divergence = pad(down, (0, 0, 1, 0)).diff(dim=-2) + pad(across, (1, 0)).diff(dim=-1)
        previous, x = x, (x + tau * (divergence + y)) / (1 + tau)
        theta = 1 / math.sqrt(1 + tau)
        tau, sigma, ahead = tau * theta, sigma / theta, x + theta * (x - previous)
        if callback is not None:
            callback(x)
    return x

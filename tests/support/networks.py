"""Small layers and networks."""

from functools import partial

import torch

from torchpdhg import nn
from torchpdhg.functions import L1
from torchpdhg.operators import FilterBank


def perturbed(model, size=0.05):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += size * torch.randn_like(parameter)
    return model


LAYERS = {
    "tv fused": lambda: nn.TVLayer(0.1, learnable=True, iterations=12),
    "tv torch": lambda: nn.TVLayer(0.1, learnable=True, iterations=3, backend="torch"),
    "tv-l1": lambda: nn.TVLayer(0.6, learnable=True, iterations=12, fidelity="l1"),
    "general": lambda: nn.SolverLayer(L1(), FilterBank(2, 3), weight=0.1, learnable=True, iterations=3),
    "unrolled": lambda: perturbed(nn.UnrolledPDHG(FilterBank(2, 3), L1(), iterations=2, weight_map=nn.CNN(1, 2, 4))),
    "primal-dual": lambda: perturbed(nn.LearnedPrimalDual(1, width=4)),
}


Unrolled = partial(nn.UnrolledPDHG, iterations=4, weight=0.05)


def denoisers(ndim, **options):
    bank, maps = FilterBank(4, 3, ndim=ndim), nn.CNN(1, 4, 4, stride=2, ndim=ndim)
    primal_dual = nn.LearnedPrimalDual(3, width=4, stride=2, ndim=ndim, **options)
    networks = [Unrolled(ndim=ndim, **options), Unrolled(bank, L1(), weight_map=maps, **options), primal_dual]
    return [perturbed(nn.Denoiser(network, views=2, ndim=ndim)).eval() for network in networks]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")

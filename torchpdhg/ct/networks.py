"""The wrapper that gives a network sinograms in any layout and units."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor
from torchpdhg.core.module import match_precision
from torchpdhg.ct.sinograms import as_sinogram
from torchpdhg.networks.tasks import Reconstructor, finish_results
from torchpdhg.operators import LinearOperator

# What a network sees as the mean absolute attenuation along the rays. It gives images a contrast of about 1.
NETWORK_MEAN = 0.1


class CTReconstructor(Reconstructor):
    """A wrapper called as `model(sinogram, radon)`, which gives (…, size, size) slices for (…, angles, detectors).

    The network sees each slice's problem scaled to the same mean attenuation, so the model works in any units of value
    and of length. Unlike `Reconstructor` it filters nothing, so white noise stays white.
    """

    def _reconstruct(self, y: Any, A: LinearOperator, iterates: bool) -> Tensor:
        given = as_tensor(y, "sinogram")
        data = self._cast_input(as_sinogram(given)).reshape(-1, 1, *given.shape[-2:])
        lengths = A(torch.ones_like(A.adjoint(data.detach())))
        unit = tree.spread(tree.total(data.abs()) / (NETWORK_MEAN * tree.total(lengths)), data)

        def finish(x: Tensor) -> Tensor:
            x = (x * unit).reshape(*given.shape[:-2], *x.shape[-2:])
            return match_precision(x, given) if given.is_floating_point() else x

        return finish_results(self._run_network(iterates, tree.ratio(data, unit), A), iterates, finish)

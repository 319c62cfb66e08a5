"""Calling deepinv's reconstruction networks, which take a physics object and real channels, with our operators."""

import sys
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.operators import LinearOperator, Sense


def takes_physics(network: nn.Module) -> bool:
    """Tell whether a network is one of deepinv's that are called as `network(y, physics)`."""
    models = sys.modules.get("deepinv.models")
    return isinstance(network, getattr(models, "Reconstructor", ()))


def apply_with_physics(network: nn.Module, y: Tensor, A: LinearOperator) -> Tensor:
    """Run a deepinv network on measurements y = Ax + noise, with A as its physics and complex numbers as channels."""
    physics: Any = sys.modules["deepinv.physics"]
    if isinstance(A, Sense) and A.maps is not None and A.mask is not None and A.ndim == 2:
        # Its MRI networks read and change the mask, so they need its own class.
        if A.maps.ndim > 4 or A.mask.shape[-3:-2] > (1,):
            raise ValueError("deepinv's networks take one set of coil maps, and one mask for all the coils")
        mask = A.mask.to(tree.real_dtype(y)).expand(len(y), 1, *y.shape[2:])
        scanner = physics.MultiCoilMRI(mask, A.maps.to(y.dtype), y.shape[2:], device=y.device)
        return _join_parts(network(torch.stack([y.real, y.imag], 1), scanner), True)
    of_images, of_data = A.adjoint(y).is_complex(), y.is_complex()
    general = physics.LinearPhysics(
        lambda x, **_: _split_parts(A(_join_parts(x, of_images))),
        lambda v, **_: _split_parts(A.adjoint(_join_parts(v, of_data))),
    )
    return _join_parts(network(_split_parts(y), general), of_images)


def _split_parts(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def _join_parts(x: Tensor, is_complex: bool) -> Tensor:
    # A network may give a magnitude in one channel.
    return torch.complex(*x.chunk(2, 1)) if is_complex and x.shape[1] > 1 else x

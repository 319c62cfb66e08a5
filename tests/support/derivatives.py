"""Comparing the gradients of a whole call with its finite differences."""

import pytest
import torch

from torchpdhg.core import tree


def check_gradients(call, tensors, tolerance=3e-3, step=1e-6):
    """Assert that `call(**tensors)` has a gradient in each tensor, and that central differences agree with them.

    The gradients are taken in parameters and the differences in plain tensors, which may take other paths. One
    difference serves all, along a direction in which each tensor has an equal share of the slope.
    """
    parameters = {name: torch.nn.Parameter(value.clone()) for name, value in tensors.items()}
    results = tree.leaves(call(**parameters))
    probes = [torch.randn_like(result) for result in results]

    def measure(results):
        return sum((probe * result).real.sum() for probe, result in zip(probes, results, strict=True))

    measure(results).backward()
    directions = {}
    for name, value in tensors.items():
        gradient = parameters[name].grad
        assert gradient is not None, f"no gradient in {name}"
        assert gradient.abs().max() > 0, f"a zero gradient in {name}"
        # Partly along the gradient, so that the slope is never small by chance.
        direction = gradient / gradient.norm() + torch.randn_like(value) / (3 * value.numel() ** 0.5)
        directions[name] = direction / (gradient.conj() * direction).real.sum()

    def measure_slope(names):
        length = step / max(directions[name].abs().max() for name in names)
        with torch.no_grad():
            moved = ({name: tensors[name] + sign * length * directions[name] for name in names} for sign in (1, -1))
            ahead, behind = (measure(tree.leaves(call(**tensors | change))) for change in moved)
        return float((ahead - behind) / (2 * length))

    if measure_slope(tensors) != pytest.approx(len(tensors), abs=tolerance):
        pytest.fail(f"differences over gradients: { {name: measure_slope([name]) for name in tensors} }")

"""An operator that differs between the samples of a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.operators.base import LinearOperator, traits_of


class PerSample(LinearOperator):
    """Applies `operators[owners[b]]` to sample b, as for scans that each have their own rotation axis.

    The operators hold nothing for single samples. To be applied, they must agree in their shapes and their spectra.
    """

    def __init__(self, operators: Sequence[LinearOperator], owners: Sequence[int]) -> None:
        super().__init__()
        self.operators: Any = nn.ModuleList(operators)
        self.owners, self.traits = list(owners), traits_of(*operators)

    def get_operator(self, sample: int) -> Any:
        return self.operators[self.owners[sample]]

    def simplify(self) -> Any:
        """The one operator of all samples if they share it, and otherwise itself."""
        return self.operators[0] if len(self.operators) == 1 else self

    def convert(self, change: Callable[[Any], LinearOperator]) -> "PerSample":
        """The same samples, with each operator changed."""
        return PerSample([change(operator) for operator in self.operators], self.owners)

    def select(self, index: Tensor | slice) -> "PerSample":
        """The operators of some samples."""
        if isinstance(index, slice):
            owners = self.owners[index]
        else:
            owners = [self.owners[n] for n in index.tolist()] if len(self.operators) > 1 else [0] * len(index)
        places = {owner: place for place, owner in enumerate(sorted(set(owners)))}
        return PerSample([self.operators[owner] for owner in places], [places[owner] for owner in owners])

    def map_groups(self, call: Callable[[Any, Tensor], Tensor], batch: Tensor) -> Tensor:
        """Call with each operator and its samples, and put the results in the batch's order."""
        if len(self.operators) == 1:
            return call(self.operators[0], batch)
        owners = torch.tensor(self.owners, device=batch.device)
        order = owners.argsort(stable=True)
        groups = zip(self.operators, order.split(owners.bincount().tolist()), strict=True)
        return torch.cat([call(operator, batch[samples]) for operator, samples in groups])[order.argsort()]

    def forward(self, x: Tensor) -> Tensor:
        return self.map_groups(lambda operator, own: operator(own), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.map_groups(lambda operator, own: operator.adjoint(own), y)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return self.convert(lambda operator: operator.specialised_for(like))

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self.select(index)

    def norm_bound(self, like: Tensor | None) -> Tensor:
        return torch.stack([operator.norm(like) for operator in self.operators]).max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.convert(lambda operator: operator.entry_magnitudes(power))

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        return self.get_operator(0).normal_spectrum(like)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        subsets = zip(*(operator.split_measurements(y) for operator in self.operators), strict=True)
        return [(PerSample([block for block, _ in pairs], self.owners), pairs[0][1]) for pairs in subsets]


def as_per_sample(operator: LinearOperator, batch: int) -> PerSample:
    """Any other operator serves all samples."""
    return operator if isinstance(operator, PerSample) else PerSample([operator], [0] * batch)

"""Which model a kernel is built for."""

from typing import NamedTuple

from torch import Tensor


class Variant(NamedTuple):
    """Everything that is fixed when a kernel is compiled.

    `regularizer` is `"iso"`, `"aniso"` or `"tgv"`, and `fidelity` is `"l2"`, `"l1"`, or `"given"` when
    the data are the primal update itself, computed elsewhere. `parts` is 2 for complex
    data. `weights` and `masks` count the maps: 0 for none, 1 for a shared one, or one per channel.
    """

    regularizer: str
    fidelity: str
    periodic: bool
    ndim: int
    channels: int
    parts: int
    weights: int
    masks: int
    huber: bool

    @property
    def planes(self) -> int:
        return self.channels * self.parts

    @property
    def key(self) -> str:
        return "_".join([*self[:2], *(str(int(value)) for value in self[2:])])

    @staticmethod
    def from_key(key: str) -> "Variant":
        regularizer, fidelity, periodic, *counts, huber = key.split("_")
        return Variant(regularizer, fidelity, periodic == "1", *map(int, counts), huber == "1")  # type: ignore[arg-type, call-arg]


def describe(model: str, x: Tensor, weight: Tensor, mask: Tensor | None, huber: bool) -> Variant:
    """`model` is "regularizer fidelity boundary"; x is (B, C, …), and the maps have as many axes or none."""
    regularizer, fidelity, boundary = model.split()
    uniform = weight.ndim == 0 or weight.numel() == len(weight)
    return Variant(
        regularizer,
        fidelity,
        boundary == "periodic",
        x.ndim - 2,
        x.shape[1],
        2 if x.is_complex() else 1,
        0 if uniform else weight.shape[1],
        0 if mask is None else mask.shape[1],
        huber,
    )


def summed_to(grad: Tensor, like: Tensor) -> Tensor:
    """A gradient for each pixel, summed to the shape of a map, of one value per sample, or of a scalar."""
    return grad.sum_to_size(tuple(like.shape) + (1,) * (grad.ndim - like.ndim)).reshape(like.shape)

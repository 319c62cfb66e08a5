"""The facts about a TV problem that are fixed when its kernel is compiled."""

from typing import NamedTuple

from torch import Tensor

# Four numbers for each iteration: the multiples of τ and σ, θ, and the relaxation. Learned steps are a
# (B, iterations, 5) tensor instead, which adds a multiple of the weight. The backward pass then ends with the
# (B, iterations, 4) gradients of log τ, log σ, θ and that multiple's logarithm.
Schedule = list[float] | Tensor
# The most entries of a plane that is taken as one row. That was four times as fast at 7², and a fifth faster at 56².
MOST_FLAT = 4096


class Variant(NamedTuple):
    """The compile-time parameters of a TV or TGV kernel, such as the regularizer, data term and channel count.

    `regularizer` is `"iso"`, `"aniso"`, `"tgv"`, or `"scaled"` for `"iso"` with a map that multiplies the differences
    of each direction and channel. Those maps follow the weight's, and get no gradient. `fidelity` is `"l2"`, `"l1"`,
    or `"given"` when the data are the primal update itself, computed elsewhere. `parts` is 2 for complex data.
    `weights` and `masks` count the maps: 0 for none, 1 for a shared one, one per channel, or for weights one per
    direction and channel. `spaced` says that each axis has a voxel size, and `learned` that the steps get gradients.
    `flat` says that the CPU takes each plane as one row, which fills the vectors however short its lines are.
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
    spaced: bool
    learned: bool = False
    flat: bool = False

    @property
    def planes(self) -> int:
        return self.channels * self.parts

    @property
    def sums(self) -> int:
        """How many sums the CPU kernel takes for a stopping test."""
        return 16 if self.regularizer == "tgv" else 4

    @property
    def key(self) -> str:
        return "_".join([*self[:2], *(str(int(value)) for value in self[2:])])

    @staticmethod
    def from_key(key: str) -> "Variant":
        regularizer, fidelity, periodic, *counts, huber, spaced, learned, flat = key.split("_")
        flags = (flag == "1" for flag in (huber, spaced, learned, flat))
        return Variant(regularizer, fidelity, periodic == "1", *map(int, counts), *flags)  # type: ignore[arg-type]


def encode_model(regularizer: str, fidelity: str, boundary: str, spacing: tuple[float, ...] | None) -> str:
    """Join a TV problem's regularizer, data term, boundary and voxel sizes into a string, for `torch.library`.

    The boundary `"flat"` is Neumann's, and lets small planes take a flat variant.
    """
    return " ".join([regularizer, fidelity, boundary, *[str(size) for size in spacing or ()]])


def read_gains(model: str) -> dict[str, float]:
    """Parse the voxel sizes in the TV problem's description `model`, and return {"gain0": 1/size₀, "gain1": …}."""
    return {f"gain{axis}": 1 / float(size) for axis, size in enumerate(model.split()[3:])}


def find_variant(model: str, x: Tensor, weight: Tensor, mask: Tensor | None, huber: bool) -> Variant:
    """Derive a TV kernel's compile-time parameters from the problem's description string `model` and tensor shapes.

    x is (B, C, …), and the weight and the mask have as many axes or none.
    """
    regularizer, fidelity, boundary, *spacing = model.split()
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
        bool(spacing),
        flat=boundary == "flat" and x.ndim > 3 and x.shape[-2] * x.shape[-1] <= MOST_FLAT,
    )


def sum_to_shape(grad: Tensor, like: Tensor) -> Tensor:
    """Sum a gradient over its broadcast axes to the shape of `like`, aligning the leading axes of the two."""
    return grad.sum_to_size(tuple(like.shape) + (1,) * (grad.ndim - like.ndim)).reshape(like.shape)

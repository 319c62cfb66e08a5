"""Adler and Öktem's test case for learned CT (2018), which needs no files."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import require_nonnegative
from torchpdhg.core.scalars import require_count
from torchpdhg.nn import Reconstructor
from torchpdhg.operators import Radon
from torchpdhg.training.data import Draw, Example, Random, TaskData
from torchpdhg.training.pages import Page

# The mean number of ellipses, the mean of an axis as a share of the half-width, and that of a value's factor.
ELLIPSES, AXIS, VALUE = 50, 0.2, 0.4
# The number of fixed phantoms for validation and testing.
HELD_OUT = 16


def draw_ellipses(size: int, generator: Random) -> Tensor:
    """Draw a (size, size) sum of random ellipses with values of either sign, whose centres lie in the middle half."""
    count, places = int(generator.poisson(ELLIPSES)), torch.linspace(-1, 1, size, device="cpu")
    drawn = (
        *generator.uniform(-0.5, 0.5, (3, count)),
        *generator.exponential(AXIS, (2, count)),
        generator.exponential(VALUE, count),
        generator.uniform(0, 2 * math.pi, count),
    )
    row, column, value, long, short, factor, angle = (torch.from_numpy(own).float()[:, None, None] for own in drawn)
    down, across = places[:, None] - row, places - column
    along, aside = down * angle.cos() + across * angle.sin(), across * angle.cos() - down * angle.sin()
    return (value * factor * (torch.hypot(along / long, aside / short) < 1)).sum(0)


class EllipseData(TaskData):
    """A data module of random ellipses under a parallel beam, as `(sinogram, Radon)`, after Adler and Öktem (2018).

    The defaults are those of their paper. The detector spans the image's diagonal. For your own slices, use `CTData`.

    Args:
        size: Side of the images.
        views: The number of angles, over half a turn.
        noise: Level of the Gaussian noise, as a share of the mean absolute measurement.
    """

    _models = (Reconstructor,)

    def __init__(self, size: int = 128, views: int = 30, noise: float = 0.05, **options: Any) -> None:
        super().__init__(**options)
        require_count(size, "size")
        require_count(views, "views")
        require_nonnegative(noise, "noise")
        for option, _ in self.list_folders():
            raise ValueError(f"EllipseData draws its own images, and takes no {option}; use CTData for files")
        self.size, self.noise = size, noise
        self.operator = Radon(torch.arange(views) * math.pi / views, size, detectors=math.ceil(size * 2**0.5))

    def _list_groups(self, split: str) -> list[list[Any]]:
        return [[Page(Path("ellipses"), (), number) for number in range(HELD_OUT)]]

    def _make_example(self, draw: Draw) -> Example:
        image = draw_ellipses(self.size, draw.generator)[None]
        return draw.build_example((torch.tensor(draw.generator.draw_seed(62)),), image)

    def on_after_batch_transfer(self, batch: Example, dataloader_idx: int) -> Example:
        """Project a batch of phantoms on their device, and add seeded noise."""
        A = self.operator.to(batch["target"].device)
        exact, seeds = A(batch["target"].float()), batch["inputs"][0].tolist()
        noise = torch.stack([Random(seed).draw_noise(exact[0]) for seed in seeds]).to(exact.device)
        return batch | {"inputs": (exact + self.noise * exact.abs().mean((1, 2, 3), keepdim=True) * noise, A)}

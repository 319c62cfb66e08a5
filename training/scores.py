"""The scores of validation and testing, which are averaged over volumes and count each example once on any ranks."""

import hashlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torchpdhg import metrics

# The volume of an example that is not to count.
REPEATED = -1


class VolumeMean(Metric):
    """The mean over volumes of a ratio of two sums over their slices, which with `in_db` is first turned into PSNR."""

    full_state_update = False
    volumes: list[Tensor]
    terms: list[Tensor]

    def __init__(self, in_db: bool = False) -> None:
        super().__init__()
        self.in_db = in_db
        self.add_state("volumes", [], dist_reduce_fx="cat")
        self.add_state("terms", [], dist_reduce_fx="cat")

    def update(self, volumes: Tensor, above: Tensor, below: Tensor | None = None) -> None:
        self.volumes.append(volumes)
        self.terms.append(torch.stack([above, torch.ones_like(above) if below is None else below], 1).float())

    def compute(self) -> Tensor:
        volumes, terms = dim_zero_cat(self.volumes).cpu(), dim_zero_cat(self.terms).cpu().double()
        names, places = volumes.unique(return_inverse=True)
        above, below = terms.new_zeros(len(names), 2).index_add(0, places, terms)[names != REPEATED].T
        return (-10 * (above / below).log10() if self.in_db else above / below).mean().float().to(self.device)


def number_volumes(names: Sequence[str] | None, first: int, like: Tensor, trainer: Any) -> Tensor:
    """Give a number to the volume of each sample in a batch, which starts at this rank's sample number `first`.

    Samples with no `names` are volumes of their own. A distributed sampler repeats some so that all ranks get as many,
    and those are marked.
    """
    sampler = getattr(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders, "sampler", None)
    places = [(first + number) * trainer.world_size + trainer.global_rank for number in range(len(like))]
    hashes = [int.from_bytes(hashlib.blake2b(ascii(name).encode(), digest_size=7).digest()) for name in names or ()]
    numbers = hashes or places
    if isinstance(sampler, DistributedSampler):
        size = len(sampler.dataset)  # type: ignore[arg-type]
        numbers = [number if place < size else REPEATED for number, place in zip(numbers, places, strict=True)]
    return torch.tensor(numbers, device=like.device)


def measure_slices(results: Tensor, targets: Tensor) -> dict[str, tuple[Tensor, ...]]:
    """Compute each sample's terms of each score's `VolumeMean`, for (B, C, …) images with a range of 1."""
    error = 10 ** (metrics.psnr(results, targets, 1.0, per_sample=True) / -10)
    terms = {"psnr": (error,), "nmse": (error, targets.square().flatten(1).mean(1).to(error.dtype))}
    ndim = 2 if results.ndim > 3 else 1
    # The window shrinks for tiny images.
    if (window := min(7, *(side - 1 + side % 2 for side in results.shape[-ndim:]))) >= 3:
        terms["ssim"] = (metrics.ssim(results, targets, 1.0, per_sample=True, window=window, ndim=ndim),)
    return terms

"""What the tasks' data modules share: splits, seeding and loaders."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from torchpdhg._checks import require_count

# Neighbouring examples come from this many scenes.
SCENES_IN_USE = 48


class Example(TypedDict):
    inputs: tuple[Tensor, ...]
    target: Tensor
    weight: Any
    name: Any


class Draw(NamedTuple):
    """What one example is made from. Examples with the same `scene`, a seed, may share costly work."""

    source: Any
    scene: tuple[int, ...]
    generator: np.random.Generator
    training: bool


class Examples(Dataset[Example]):
    """Examples made on demand, each a function of the seed and its own index alone.

    Ranks, workers and epochs get different indices, so they draw different noise and masks. Each group of sources
    is drawn equally often. With `seed=None`, for validation, example i always comes from source i.
    """

    def __init__(
        self,
        groups: Sequence[Sequence[Any]],
        make: Callable[[Draw], Example],
        length: int,
        seed: int | None,
        reuse: int = 1,
    ) -> None:
        self.groups, self.make, self.length, self.seed, self.reuse = groups, make, length, seed, reuse

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(self.length))

    def __getitem__(self, index: int) -> Example:
        if self.seed is None:
            return self.make(Draw(self.groups[0][index], (3, index), np.random.default_rng([0, index]), False))
        generator = np.random.default_rng([1, self.seed, index])
        spread = int(generator.integers(self.reuse * SCENES_IN_USE)) if self.reuse > 1 else 0
        scene = (2, self.seed, (index + spread) // self.reuse)
        chooser = np.random.default_rng([*scene, 1])
        group = self.groups[int(chooser.integers(len(self.groups)))]
        return self.make(Draw(group[int(chooser.integers(len(group)))], scene, generator, True))


def collate(examples: list[Example]) -> Any:
    """One batch, or a list of batches where the examples differ in shape."""
    by_shape: dict[Any, list[Example]] = {}
    for example in examples:
        by_shape.setdefault(tuple(part.shape for part in example["inputs"]), []).append(example)
    batches = [default_collate(group) for group in by_shape.values()]
    return batches[0] if len(batches) == 1 else batches


class _OnwardSampler(torch.utils.data.DistributedSampler[int]):
    """Counts on from the examples already used, so that a resumed run goes on as the first would have."""

    def __init__(self, examples: Examples, batch_size: int, trainer: Any) -> None:
        super().__init__(examples, trainer.world_size, trainer.global_rank, shuffle=False)
        self.batch_size, self.trainer = batch_size, trainer

    def __iter__(self) -> Iterator[int]:
        used = self.trainer.global_step * self.trainer.accumulate_grad_batches * self.batch_size * self.num_replicas
        return iter(range(used + self.rank, used + self.total_size, self.num_replicas))


class TaskData(lightning.LightningDataModule):
    """A base for data modules that make examples from files."""

    _examples_per_scene = 1

    def __init__(
        self,
        train_dir: str | list[str] | None = None,
        val_dir: str | None = None,
        test_dir: str | None = None,
        batch_size: int = 8,
        epoch_steps: int = 500,
        val_fraction: float = 0.05,
        workers: int = 0,
    ) -> None:
        """
        Args:
            train_dir: Training files; without it, built-in data that need no download.
            val_dir: Validation files; without it, `val_fraction` of the training files is held out.
            test_dir: Files for `test` and `predict`; without it, the validation files.
            batch_size: Examples in a step, on each device.
            epoch_steps: Steps between validations and checkpoints.
            val_fraction: Share of the training files to hold out.
            workers: Loader processes.
        """
        super().__init__()
        require_count(batch_size, "batch_size")
        require_count(epoch_steps, "epoch_steps")
        self.train_dir, self.val_dir, self.test_dir = train_dir, val_dir, test_dir
        self.batch_size, self.epoch_steps = batch_size, epoch_steps
        self.val_fraction, self.workers = val_fraction, workers

    def _built_in_files(self) -> list[Any]:
        raise NotImplementedError

    def _find_files(self, folder: Path) -> list[Any]:
        raise NotImplementedError

    def _sources(self, files: list[Any], training: bool) -> list[Any]:
        """The pages or slices in the files."""
        raise NotImplementedError

    def _make(self, draw: Draw) -> Example:
        raise NotImplementedError

    def _listed(self, option: str, name: str) -> list[Any]:
        folder = Path(name)
        if not folder.is_dir():
            raise ValueError(f"{option} is {folder}, which is not a folder")
        files = self._find_files(folder)
        if not files:
            raise ValueError(f"{option} is {folder}, which holds no file that {type(self).__name__} reads")
        return files

    def _files(self, split: str) -> list[list[Any]]:
        """The files of each folder."""
        if split == "test" and self.test_dir is not None:
            return [self._listed("test_dir", self.test_dir)]
        if split != "train" and self.val_dir is not None:
            return [self._listed("val_dir", self.val_dir)]
        folders = self.train_dir if isinstance(self.train_dir, list) else [self.train_dir]
        groups = [self._built_in_files() if name is None else self._listed("train_dir", name) for name in folders]
        return groups if self.val_dir is not None else [self._share(files, split) for files in groups]

    def _share(self, files: list[Any], split: str) -> list[Any]:
        held = max(1, round(self.val_fraction * len(files)))
        if held >= len(files):
            raise ValueError(f"{len(files)} file(s) cannot be split for validation; add more or set val_dir")
        return files[:-held] if split == "train" else files[-held:]

    def examples(self, split: str) -> Examples:
        """The dataset of `"train"`, `"val"` or `"test"`."""
        if split != "train":
            sources = self._sources([file for files in self._files(split) for file in files], False)
            return Examples([sources], self._make, len(sources), None)
        groups = [self._sources(files, True) for files in self._files(split)]
        devices = 1 if self.trainer is None else self.trainer.world_size
        length = self.epoch_steps * self.batch_size * devices
        return Examples(groups, self._make, length, torch.initial_seed(), self._examples_per_scene)

    def train_dataloader(self) -> DataLoader[Example]:
        examples = self.examples("train")
        sampler = None if self.trainer is None else _OnwardSampler(examples, self.batch_size, self.trainer)
        return DataLoader(examples, self.batch_size, sampler=sampler, collate_fn=collate, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Example]:
        return DataLoader(self.examples("val"), num_workers=self.workers)

    def test_dataloader(self) -> DataLoader[Example]:
        return DataLoader(self.examples("test"), num_workers=self.workers)

    def predict_dataloader(self) -> DataLoader[Example]:
        return self.test_dataloader()


def gaussian_noise(like: Tensor, generator: np.random.Generator) -> Tensor:
    """Unit-variance noise, real or complex as `like` is."""
    seeded = torch.Generator().manual_seed(int(generator.integers(2**62)))
    return torch.randn(like.shape, dtype=like.dtype, generator=seeded)

"""What the tasks' data modules share: splits, seeding and loaders."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from torchpdhg.core.scalars import require_count
from torchpdhg.storage.reading import join_names, list_files
from torchpdhg.training.checkpoints import PlainArguments

# Neighbouring examples come from this many scenes.
SCENES_IN_USE = 48


class Example(TypedDict):
    inputs: tuple[Tensor, ...]
    target: Tensor
    weight: Any
    name: Any
    # Where there is no true image, `target` holds measurements: k-space at these samples, which the inputs leave out,
    # or else the result of this operator.
    held_out: NotRequired[Tensor]
    operator: NotRequired[Any]


class Draw(NamedTuple):
    """What one example is made from. Examples with the same `scene`, a seed, may share costly work."""

    source: Any
    scene: tuple[int, ...]
    generator: np.random.Generator
    split: str

    @property
    def training(self) -> bool:
        return self.split == "train"


class Examples(Dataset[Example]):
    """Examples made on demand, each a function of the seed and its own index alone.

    Ranks, workers and epochs get different indices, so they draw different noise and masks. Each group of sources
    is drawn equally often. Outside training, example i always comes from source i.
    """

    def __init__(
        self, groups: Sequence[Sequence[Any]], make: Callable[[Draw], Example], length: int, split: str, reuse: int
    ) -> None:
        self.groups, self.make, self.length, self.split, self.reuse = groups, make, length, split, reuse
        self.seed = torch.initial_seed()

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(self.length))

    def __getitem__(self, index: int) -> Example:
        if self.split != "train":
            return self.make(Draw(self.groups[0][index], (3, index), np.random.default_rng([0, index]), self.split))
        generator = np.random.default_rng([1, self.seed, index])
        spread = int(generator.integers(self.reuse * SCENES_IN_USE)) if self.reuse > 1 else 0
        scene = (2, self.seed, (index + spread) // self.reuse)
        chooser = np.random.default_rng([*scene, 1])
        group = self.groups[int(chooser.integers(len(self.groups)))]
        return self.make(Draw(group[int(chooser.integers(len(group)))], scene, generator, self.split))


def collate(examples: list[Example]) -> Any:
    """One batch, or a list of batches where the examples differ in shape."""
    by_shape: dict[Any, list[Example]] = {}
    for example in examples:
        by_shape.setdefault((len(example), *(part.shape for part in example["inputs"])), []).append(example)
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


class TaskData(PlainArguments, lightning.LightningDataModule):
    """A base for data modules that make examples from files."""

    # The kind of model whose inputs the examples hold.
    task: type[torch.nn.Module] = torch.nn.Module
    # The axes of space and time in an example.
    ndim = 2
    _examples_per_scene = 1
    # Where workers are spawned, as on Windows and macOS, they get a pickle of all the other attributes.
    _not_for_workers: tuple[str, ...] = ("trainer",)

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
            train_dir: A folder of training files, or several that are each drawn as often; without it,
                built-in data that need no download.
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

    def _reads(self, path: Path) -> bool:
        raise NotImplementedError

    def _validates_itself(self, source: Any) -> bool:
        """Whether validation examples of this source hold something that its training examples do not."""
        return False

    def _sources(self, files: list[Any], training: bool) -> list[Any]:
        """The pages or slices in the files."""
        raise NotImplementedError

    def _make(self, draw: Draw) -> Example:
        raise NotImplementedError

    @staticmethod
    def _folder(option: str, name: str) -> Path:
        if not Path(name).is_dir():
            raise ValueError(f"{option} is {name}, which is not a folder")
        return Path(name)

    def _listed(self, option: str, name: str) -> list[Any]:
        files = list_files(self._folder(option, name))
        read = [path for path in files if self._reads(path)]
        if not read:
            raise ValueError(f"{option} is {name}, which holds no file that {type(self).__name__} reads")
        if skipped := [path.name for path in sorted(set(files) - set(read)) if path.suffix.lower() != ".hdr"]:
            warnings.warn(f"{option}: skipped {join_names(skipped)}", stacklevel=1)
        return read

    def _train_folders(self) -> list[Any]:
        return list(self.train_dir) if isinstance(self.train_dir, (list, tuple)) else [self.train_dir]

    def _groups(self, split: str) -> list[list[Any]]:
        """The sources of each folder."""
        training = split == "train"
        if split in ("test", "predict") and self.test_dir is not None:
            return [self._sources(self._listed("test_dir", self.test_dir), False)]
        if not training and self.val_dir is not None:
            return [self._sources(self._listed("val_dir", self.val_dir), False)]
        groups = [
            self._built_in_files() if name is None else self._listed("train_dir", name)
            for name in self._train_folders()
        ]
        return [
            self._sources(files, True) if self.val_dir is not None else self._share(files, training) for files in groups
        ]

    def _share(self, files: list[Any], training: bool) -> list[Any]:
        """Whole files are held out, or the last pages of the only one."""
        parts = files if len(files) > 1 else self._sources(files, training)
        if len(parts) == 1 and self._validates_itself(parts[0]):
            return parts
        held = max(1, round(self.val_fraction * len(parts)))
        if held >= len(parts):
            raise ValueError(f"{len(files)} file(s) cannot be split for validation; add more or set val_dir")
        parts = parts[:-held] if training else parts[-held:]
        return self._sources(parts, training) if len(files) > 1 else parts

    def examples(self, split: str) -> Examples:
        """The dataset of `"train"`, `"val"`, `"test"` or `"predict"`."""
        groups, maker = self._groups(split), copy.copy(self)
        maker.__dict__.update(dict.fromkeys(self._not_for_workers))
        if split != "train":
            sources = [source for group in groups for source in group]
            return Examples([sources], maker._make, len(sources), split, 1)
        devices = 1 if self.trainer is None else self.trainer.world_size
        return Examples(
            groups, maker._make, self.epoch_steps * self.batch_size * devices, split, self._examples_per_scene
        )

    def train_dataloader(self) -> DataLoader[Example]:
        examples = self.examples("train")
        sampler = None if self.trainer is None else _OnwardSampler(examples, self.batch_size, self.trainer)
        return self._loader(examples, batch_size=self.batch_size, sampler=sampler, collate_fn=collate)

    def val_dataloader(self) -> DataLoader[Example]:
        return self._loader(self.examples("val"))

    def test_dataloader(self) -> DataLoader[Example]:
        return self._loader(self.examples("test"))

    def predict_dataloader(self) -> DataLoader[Example]:
        return self._loader(self.examples("predict"))

    def _loader(self, examples: Examples, **options: Any) -> DataLoader[Example]:
        # A spawned worker takes seconds to start, so it stays for all epochs.
        return DataLoader(examples, num_workers=self.workers, persistent_workers=self.workers > 0, **options)


def gaussian_noise(like: Tensor, generator: np.random.Generator) -> Tensor:
    """Unit-variance noise, real or complex as `like` is."""
    seeded = torch.Generator("cpu").manual_seed(int(generator.integers(2**62)))
    return torch.randn(like.shape, dtype=like.dtype, generator=seeded, device="cpu")

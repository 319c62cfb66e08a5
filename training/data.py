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
from torchpdhg.estimation import Noise
from torchpdhg.networks.tasks import Task
from torchpdhg.nn import LearnedRegularizer
from torchpdhg.storage.reading import join_names, list_files
from torchpdhg.training.checkpoints import PlainArguments

# Neighbouring examples come from this many scenes.
SCENES_IN_USE = 48
# The weight of the squared error, which makes the loss 1 at a PSNR of 30 dB.
USUAL_WEIGHT = 1000.0


class Random(np.random.Generator):
    """NumPy's default random generator, plus coin tosses, seeds, log-uniform numbers and Gaussian noise tensors."""

    def __init__(self, seed: int | Sequence[int]) -> None:
        super().__init__(np.random.PCG64(seed))

    def toss(self, chance: float = 0.5) -> bool:
        """Draw True with this probability."""
        return self.random() < chance

    def draw_seed(self, bits: int = 31) -> int:
        return int(self.integers(2**bits))

    def draw_log_uniform(self, bounds: Sequence[float], size: int | None = None) -> Any:
        """Draw numbers between two bounds, evenly in their logarithm."""
        low, high = np.log(np.maximum(bounds, 1e-12))
        return np.exp(self.uniform(low, high, size))

    def draw_noise(self, like: Tensor) -> Tensor:
        """Draw Gaussian noise of unit variance on the CPU, with the shape and type of `like`."""
        seeded = torch.Generator("cpu").manual_seed(self.draw_seed(62))
        return torch.randn(like.shape, dtype=like.dtype, generator=seeded, device="cpu")


class Scoring(NamedTuple):
    """What a slice of an MRI scan is scored against, by fastMRI's rules."""

    # The cropped root-sum-of-squares image, divided by its volume's maximum.
    reference: Tensor
    # The factor that puts the model's output on that scale.
    gain: Tensor
    # The name that the slices of one volume share.
    volume: Any
    # The size to which the output is interpolated before it is cropped, or nothing.
    grid: Any
    # The (sets, coils, H, W) maps, of which the inputs hold the first.
    sets: Tensor


class Example(TypedDict):
    """One training example: a model's inputs, its target, the weight of the squared error and a file name."""

    # Tensors, or the `Noise` of the first.
    inputs: tuple[Any, ...]
    target: Tensor
    # The root sum of squares of a scan's coil images, which is the target of a model with a real output.
    magnitude: NotRequired[Tensor]
    weight: Any
    name: Any
    # Where there is no true image, `target` holds measurements: k-space at these samples, which the inputs leave out,
    # or else the result of this operator.
    held_out: NotRequired[Tensor]
    operator: NotRequired[Any]
    scoring: NotRequired[Scoring]
    # The model's keyword arguments.
    options: NotRequired[dict[str, Any]]


class Draw(NamedTuple):
    """The inputs for generating one training example: a source image, a seed, a random generator and the data split."""

    source: Any
    # A seed. Examples with the same one may share costly work.
    scene: tuple[int, ...]
    generator: Random
    split: str

    @property
    def training(self) -> bool:
        return self.split == "train"

    def build_example(self, inputs: tuple[Any, ...], target: Tensor, weight: float = USUAL_WEIGHT) -> Example:
        """Pack a model's inputs, target and loss weight into an `Example` that is named after its source file."""
        name = self.source.name_example(self.scene[-1])
        return Example(inputs=inputs, target=target, weight=np.float32(weight), name=name)

    def choose_level(self, bounds: Sequence[float]) -> float:
        """Draw a number log-uniformly between two bounds in training, and otherwise return their geometric mean."""
        if self.training:
            return float(self.generator.draw_log_uniform(bounds))
        return float(np.exp(np.log(np.maximum(bounds, 1e-12)).mean()))


class Examples(Dataset[Example]):
    """A dataset whose examples are made on demand, each from the seed and its own index alone.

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
            return self.make(Draw(self.groups[0][index], (3, index), Random([0, index]), self.split))
        generator = Random([1, self.seed, index])
        spread = int(generator.integers(self.reuse * SCENES_IN_USE)) if self.reuse > 1 else 0
        scene = (2, self.seed, (index + spread) // self.reuse)
        chooser = Random([*scene, 1])
        group = self.groups[int(chooser.integers(len(self.groups)))]
        return self.make(Draw(group[int(chooser.integers(len(group)))], scene, generator, self.split))


def collate(examples: list[Example]) -> Any:
    """Stack examples into one batch, or into a list of batches where they differ in shape."""
    by_shape: dict[Any, list[Example]] = {}
    for example in examples:
        shapes = (None if isinstance(part, Noise) else part.shape for part in example["inputs"])
        by_shape.setdefault((len(example), *shapes), []).append(example)
    batches = [_stack_examples(group) for group in by_shape.values()]
    return batches[0] if len(batches) == 1 else batches


def _stack_examples(examples: list[Example]) -> Any:
    columns = zip(*(example["inputs"] for example in examples), strict=True)
    inputs = [Noise.join(parts) if isinstance(parts[0], Noise) else default_collate(list(parts)) for parts in columns]
    return default_collate([{**example, "inputs": ()} for example in examples]) | {"inputs": inputs}


class _OnwardSampler(torch.utils.data.DistributedSampler[int]):
    """A distributed sampler whose indices continue from the global step, so that a resumed run repeats no example."""

    def __init__(self, examples: Examples, batch_size: int, trainer: Any) -> None:
        super().__init__(examples, trainer.world_size, trainer.global_rank, shuffle=False)
        self.batch_size, self.trainer = batch_size, trainer

    def __iter__(self) -> Iterator[int]:
        used = self.trainer.global_step * self.trainer.accumulate_grad_batches * self.batch_size * self.num_replicas
        return iter(range(used + self.rank, used + self.total_size, self.num_replicas))


class TaskData(PlainArguments, lightning.LightningDataModule):
    """The base Lightning data module, which splits files into training and validation sets and builds their loaders."""

    # The wrappers whose inputs the examples hold, and whether a module that is no wrapper may be tried on them too.
    _models: tuple[type, ...] = (torch.nn.Module,)
    _takes_any_network = True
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

    def _list_built_in_files(self) -> list[Any]:
        raise NotImplementedError

    def _can_read(self, path: Path) -> bool:
        raise NotImplementedError

    def _can_validate_itself(self, source: Any) -> bool:
        """Whether a single image or slice is enough for both training and validation."""
        # True where a subclass holds out part of the image's own data.
        return False

    def _list_sources(self, files: list[Any], training: bool) -> list[Any]:
        """List the images or slices in the files, from which examples are made."""
        raise NotImplementedError

    def _make_example(self, draw: Draw) -> Example:
        raise NotImplementedError

    def require_suited(self, model: torch.nn.Module) -> None:
        """Raise an error if the model's class or number of spatial dimensions does not suit this data module."""
        checked = isinstance(model, (Task, LearnedRegularizer)) or not self._takes_any_network
        if checked and not isinstance(model, self._models):
            wanted = self._models[0].__name__
            raise ValueError(f"the model is a {type(model).__name__}, but {type(self).__name__} is for a {wanted}")
        if get_ndim(model) not in (None, self.ndim):
            raise ValueError(f"the model has ndim={get_ndim(model)}, but the data have ndim={self.ndim}")

    def get_operator(self) -> torch.nn.Module | None:
        """Return the module that measures the examples and may have parameters to train, if there is one."""
        return None

    def offer_operator(self, operator: torch.nn.Module) -> None:
        """Take a model's learned operator, if these data were given none and can measure with it."""

    def list_folders(self, *options: str) -> list[tuple[str, str]]:
        """List (option, folder) pairs for the named data options, by default `train_dir`, `val_dir` and `test_dir`."""
        given = ((option, getattr(self, option)) for option in options or ("train_dir", "val_dir", "test_dir"))
        listed = ((option, names if isinstance(names, (list, tuple)) else [names]) for option, names in given)
        return [(option, name) for option, names in listed for name in names if name is not None]

    def _list_files(self, option: str, name: str) -> list[Any]:
        files = list_files(require_folder(option, name))
        read = [path for path in files if self._can_read(path)]
        if not read:
            raise ValueError(f"{option} is {name}, which holds no file that {type(self).__name__} reads")
        if skipped := [path.name for path in sorted(set(files) - set(read)) if path.suffix.lower() != ".hdr"]:
            warnings.warn(f"{option}: skipped {join_names(skipped)}", stacklevel=1)
        return read

    def _list_groups(self, split: str) -> list[list[Any]]:
        """List the source images or slices of a dataset split, in one list for each folder."""
        training = split == "train"
        own = self.list_folders("val_dir") if split == "val" else self.list_folders("test_dir", "val_dir")
        if own and not training:
            return [self._list_sources(self._list_files(*own[0]), False)]
        names = self.train_dir if isinstance(self.train_dir, (list, tuple)) else [self.train_dir]
        groups = [self._list_built_in_files() if n is None else self._list_files("train_dir", n) for n in names]
        choose = self._split_files if self.val_dir is None else self._list_sources
        return [choose(files, training) for files in groups]

    def _split_files(self, files: list[Any], training: bool) -> list[Any]:
        """Split the files' images into a training and a validation set, and return the one that `training` selects."""
        parts = files if len(files) > 1 else self._list_sources(files, training)
        if len(parts) == 1 and self._can_validate_itself(parts[0]):
            return parts
        held = max(1, round(self.val_fraction * len(parts)))
        if held >= len(parts):
            raise ValueError(f"{len(files)} file(s) cannot be split for validation; add more or set val_dir")
        parts = parts[:-held] if training else parts[-held:]
        return self._list_sources(parts, training) if len(files) > 1 else parts

    def examples(self, split: str) -> Examples:
        """Make the dataset of a split: `"train"`, `"val"`, `"test"` or `"predict"`."""
        groups, maker = self._list_groups(split), copy.copy(self)
        maker.__dict__.update(dict.fromkeys(self._not_for_workers))
        if split != "train":
            sources = [source for group in groups for source in group]
            return Examples([sources], maker._make_example, len(sources), split, 1)
        length = self.epoch_steps * self.batch_size * (1 if self.trainer is None else self.trainer.world_size)
        return Examples(groups, maker._make_example, length, split, self._examples_per_scene)

    def train_dataloader(self) -> DataLoader[Example]:
        examples = self.examples("train")
        sampler = None if self.trainer is None else _OnwardSampler(examples, self.batch_size, self.trainer)
        return self._build_loader(examples, batch_size=self.batch_size, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Example]:
        return self._build_loader(self.examples("val"))

    def test_dataloader(self) -> DataLoader[Example]:
        return self._build_loader(self.examples("test"))

    def predict_dataloader(self) -> DataLoader[Example]:
        return self._build_loader(self.examples("predict"))

    def _build_loader(self, examples: Examples, **options: Any) -> DataLoader[Example]:
        # A spawned worker takes seconds to start, so it stays for all epochs.
        options |= {"num_workers": self.workers, "persistent_workers": self.workers > 0}
        return DataLoader(examples, collate_fn=collate, **options)


def require_folder(option: str, name: str) -> Path:
    """Refuse an option that does not name a folder, and return the folder's path."""
    if not Path(name).is_dir():
        raise ValueError(f"{option} is {name}, which is not a folder")
    return Path(name)


def get_ndim(model: torch.nn.Module) -> int | None:
    """Return the number of spatial dimensions (`ndim`) of a model or of the network that it wraps, or None."""
    return getattr(model, "ndim", getattr(model.network, "ndim", None) if isinstance(model, Task) else None)

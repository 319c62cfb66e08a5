"""Limits that keep the work of opening a model file or a checkpoint in proportion to its size."""

import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, strided
from torch.overrides import TorchFunctionMode

from torchpdhg.storage.reading import FileError, require_size

# The largest value of a constructor argument that sets a length of loop or of list. Published networks have tens of
# layers and iterations, and a solve takes thousands of iterations.
LARGEST = {
    **dict.fromkeys(("ndim", "levels", "map_levels"), 32),
    **dict.fromkeys(("depth", "rounds", "stride"), 1000),
    **dict.fromkeys(("iterations", "steps", "data_steps", "final_steps", "size", "detectors"), 100_000),
    "filters": 10_000,
    "max_iter": 1_000_000,
}
# The entries of one filter, which allows 49×49 and 13×13×13. The work of finding a bank's norm grows as their square.
MOST_TAPS = 2500
# A part of a model takes two levels. Python's own stack ends at about 125 parts when a model is copied.
DEEPEST = 200
# A file may unpack to so many times its size. torch.save does not compress, and weights hardly can be.
MOST_PACKING = 10
# What any file may ask for, whatever its size: bytes, and values or operations.
SPARE_BYTES, SPARE_STEPS = 2**24, 20_000
# The longest description that is read. A checkpoint's takes about 1 kB for each tensor of the model.
LONGEST_PICKLE = 2**25
# The largest Fourier transform of a constructor, in bytes. A bank of 7×7×7 filters for three channels needs a sixth.
LARGEST_TRANSFORM = 2**30
FACTORIES = ("empty", "zeros", "ones", "full", "rand", "randn", "arange")


class PastLimit(ValueError):
    """The error raised when loading a model file would exceed the safety limits on computation or memory."""


def require_small_archive(path: Path) -> None:
    """Refuse a file of `torch.save` that unpacks to far more than its size."""
    stored = path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        require_size(path, (unpacked,), 1)
        if unpacked > 2**20 + MOST_PACKING * stored:
            raise FileError(path, f"unpacks from {stored} to {unpacked} bytes, above the limit of {MOST_PACKING} times")
        for member in (member for member in archive.infolist() if member.filename.lower().endswith(".pkl")):
            if member.file_size > LONGEST_PICKLE:
                raise FileError(path, f"holds more than the limit of {LONGEST_PICKLE >> 20} MB beside its tensors")
            # torch lets a file call this with any length.
            if b"\nbytearray\n" in archive.read(member):
                raise FileError(path, "holds pickled objects, which are never loaded; use torchpdhg.save")


def require_small_contents(path: Path, contents: Any) -> None:
    """Raise an error if a loaded model file's data is nested too deeply, or expands far beyond the file's size."""
    stored = path.stat().st_size
    values, room, waiting = SPARE_STEPS + stored, 16 * (SPARE_BYTES + stored), [(contents, 0)]
    while waiting:
        value, depth = waiting.pop()
        if depth > DEEPEST:
            raise FileError(path, f"is nested deeper than the limit of {DEEPEST} levels")
        if isinstance(value, Tensor):
            room -= value.nbytes if value.layout == strided else 8 * sum(value.shape)
        elif isinstance(value, (dict, list, tuple, set)):
            values -= len(value)
            waiting += [(part, depth + 1) for part in (value.values() if isinstance(value, dict) else value)]
        if values < 0 or room < 0:
            raise FileError(path, f"declares far more data than its {stored} bytes hold, which is past the limit")


def require_small_counts(kind: str, arguments: Mapping[str, Any]) -> None:
    """Raise an error if a constructor argument such as a depth or an iteration count is above its safety limit.

    `kind` is the name of the class.
    """
    for name, value in arguments.items():
        limit = LARGEST.get(name)
        count = value.max().item() if limit and isinstance(value, Tensor) and value.numel() else value
        if limit and isinstance(count, (int, float)) and count > limit:
            raise PastLimit(f"{kind} has {name}={count}, above the limit of {limit}")
    size, ndim = arguments.get("size", 1), arguments.get("ndim", 2)
    if kind in ("FilterBank", "LearnedRegularizer") and type(size) is type(ndim) is int and size**ndim > MOST_TAPS:
        raise PastLimit(f"{kind} has size={size}, so its filters have more than the limit of {MOST_TAPS} entries")


class BuildingBudget(TorchFunctionMode):
    """A torch function mode that raises if building a model allocates far more than its file's `stored` bytes."""

    def __init__(self, stored: int) -> None:
        super().__init__()
        # Weights that were saved in half precision are built in single, and some are copied on the way.
        self.stored, self.steps, self.room = stored, SPARE_STEPS + stored, SPARE_BYTES + 16 * stored

    def __torch_function__(self, call: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(call, "__name__", ""), kwargs or {}
        self.steps -= 1
        if name in FACTORIES and args:
            shape = args[0] if isinstance(args[0], (list, tuple)) else args[:1] if name == "arange" else args
            self.room -= 4 * abs(math.prod(shape))
        elif name in ("clone", "__deepcopy__") and args[0].layout == strided:
            self.room -= args[0].nbytes
        elif name in ("conv1d", "conv2d", "conv3d") and args[1].numel() > self.stored:
            # The filters are weights, so the file would hold them.
            self.room = -1
        grid = kwargs.get("s") if name.startswith("fft_") else None
        if grid and 4 * math.prod([*args[0].shape[: -len(grid)], *grid]) > LARGEST_TRANSFORM:
            raise PastLimit(f"building it takes more than the limit of {LARGEST_TRANSFORM >> 30} GB")
        if self.steps < 0 or self.room < 0:
            raise PastLimit("it declares far more weights than the file holds, which is past the limit")
        return call(*args, **kwargs)

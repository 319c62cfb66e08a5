"""Running a command over a file or a folder."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from tqdm import tqdm

from torchpdhg.io.files import FileError, require_writable
from torchpdhg.nn.files import load

EXPECTED_ERRORS = (ValueError, OSError, MemoryError, torch.OutOfMemoryError)


def report(error: BaseException, source: Path | None = None) -> None:
    cause = " ".join(str(error).split()) or type(error).__name__
    where = "" if source is None or isinstance(error, FileError) else f"{source}: "
    tqdm.write(f"torchpdhg: error: {where}{cause}", file=sys.stderr)


def run_over_files(
    options: Namespace,
    find: Callable[[Path], list[Path]],
    process: Callable[[Path, Path], None],
    suffix: str | None = None,
) -> int:
    """The exit status. In a folder, outputs keep their relative names, with `suffix` if one is given."""
    source, target = options.input, options.output
    folder = source.is_dir()
    if folder:
        elsewhere = target.resolve() != source.resolve() and source.resolve() in target.resolve().parents
        inputs = [path for path in find(source) if not (elsewhere and target.resolve() in path.resolve().parents)]
        if not inputs:
            raise FileError(source, "holds no file that this command reads")
        if target.exists() and not target.is_dir():
            raise FileError(target, "is a file, but the input is a folder; name a folder")
    else:
        inputs = [source]
    if folder or target.is_dir():
        outputs = [target / path.relative_to(source if folder else source.parent) for path in inputs]
        outputs = [path if suffix is None else path.with_suffix(suffix) for path in outputs]
    else:
        outputs = [target]
    _require_safe(options, inputs, outputs)
    for output in {path.parent: path for path in outputs}.values():
        if folder:
            output.parent.mkdir(parents=True, exist_ok=True)
        require_writable(output)
    failures = 0
    for path, output in tqdm(
        list(zip(inputs, outputs, strict=True)),
        unit="file",
        disable=None if folder and not options.quiet else True,
    ):
        try:
            with torch.no_grad():
                process(path, output)
        except EXPECTED_ERRORS as error:
            report(error, path)
            failures += 1
    return 1 if failures else 0


def _require_safe(options: Namespace, inputs: list[Path], outputs: list[Path]) -> None:
    if len(set(outputs)) < len(outputs):
        twice = next(path for path in outputs if outputs.count(path) > 1)
        raise FileError(twice, "two inputs would both be written here; rename one of them")
    named = [getattr(options, name, None) for name in ("kernel", "mask", "model")]
    read = [*inputs, *(Path(name) for name in named if name), *(path.with_suffix(".cfl") for path in inputs)]
    identities = {(status.st_dev, status.st_ino) for status in (path.stat() for path in read if path.exists())}
    for output in outputs:
        if not options.overwrite and output.exists() and (output.stat().st_dev, output.stat().st_ino) in identities:
            raise FileError(output, "is an input; name another output, or pass --overwrite")


def device_of(options: Namespace) -> torch.device:
    name = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError):
        raise ValueError(f"--device {name} is not available; pass cpu, or a CUDA device that exists") from None


def model_of(options: Namespace, kind: type[nn.Module]) -> nn.Module | None:
    if options.model is None:
        return None
    model = load(options.model)
    if not isinstance(model, kind):
        raise FileError(options.model, f"is a {type(model).__name__}, but this command needs a {kind.__name__}")
    return model.to(device_of(options))


def say(options: Namespace, message: str) -> None:
    if not options.quiet:
        tqdm.write(message)

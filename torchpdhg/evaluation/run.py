"""`evaluate`, which runs every method on every file of a folder, scores the results and writes them."""

import math
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg import metrics
from torchpdhg.core.scalars import require_count
from torchpdhg.evaluation.experiments import Case, Experiment, MRIExperiment, PictureExperiment
from torchpdhg.evaluation.methods import Method, load_methods, switch_to_inference
from torchpdhg.evaluation.sheet import draw_comparison, encode_sheet
from torchpdhg.evaluation.tables import TABLES, Evaluation
from torchpdhg.files.guard import Guard, find_inputs, locate
from torchpdhg.files.images import is_image
from torchpdhg.mri.options import EVALUATION_OPTIONS
from torchpdhg.mri.reading import is_kspace_file
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, WriteError, is_folder, join_names, list_files
from torchpdhg.storage.writing import Transaction, require_writable
from torchpdhg.workflow.console import summarise_error
from torchpdhg.workflow.loading import find_device

# The sheet shows so many files at each level.
SHEET, SHEET_FILES = "sheet.png", 4
# No published experiment has less noise than this, out of 255, so a smaller sigma was meant for a range of 1.
LEAST_SIGMA = 0.5
# The tables are written so often, so that a run that is killed keeps its scores.
SAVE_SECONDS = 10


def evaluate(
    methods: Any,
    folder: str | os.PathLike[str],
    *,
    acceleration: float | Sequence[float] | None = None,
    sigma: float | Sequence[float] | None = None,
    kernel: Any = None,
    output: str | os.PathLike[str] | None = None,
    seed: int = 0,
    overwrite: bool = False,
    device: str | torch.device | None = None,
    quiet: bool = False,
    **options: Any,
) -> Evaluation:
    """Compare methods on a folder of fully sampled MRI scans or clean pictures, with the same masks or noise for each.

    Scans are scored by fastMRI's rules. A file or a method that fails is named in a warning, and the rest go on.

    Args:
        methods: A list, or a dictionary by name. Each is `"zero-filled"` (for pictures `"input"`), a regularizer, a
            shipped model, a model file, or a callable. That is called on one image with a batch axis, as
            `(kspace, mask, maps)`, `(y, sigma)` or `(y, kernel, sigma)`, and may leave off the later arguments.
        folder: The files, with those of its subfolders; or one file.
        acceleration: One or several, for scans. The default is 4.
        sigma: One or several levels of Gaussian noise, out of 255, for pictures. The default is 25, or 2.55 with blur.
        kernel: An array or a file that blurs the pictures. It is scaled to a sum of 1.
        output: The folder for the tables, the results and the sheet of pictures. With None, nothing is written.
        seed: Together with a file's name, it decides the mask or the noise.
        overwrite: Whether outputs that exist are replaced. An input never is.
        device: Where to compute. The default is CUDA if there is one.
        quiet: Whether to hide the progress bar.
        **options: For scans, these keywords of the MRI pipeline: `pattern`, `centre`, `key`, `coil_axis`,
            `slice_axis`, `frame_axis`, `volume`, `fftshift` and `force`.
    """
    if not isinstance(folder, (str, os.PathLike)):
        raise TypeError(f"folder, which comes after the methods, must be a path, not {folder!r:.40}")
    require_count(seed, "seed", least=0)
    if unknown := [name for name in options if name not in EVALUATION_OPTIONS]:
        raise TypeError(f"evaluate() got an unexpected keyword argument {unknown[0]!r}")
    root, place, where = Path(folder), None if output is None else Path(output), find_device(device)
    files = _list_inputs(root, place)
    experiment: Experiment
    if _is_mri(files, acceleration is not None or bool(options), sigma is not None or kernel is not None):
        experiment, levels = MRIExperiment(where, seed=seed, **options), _as_levels(acceleration, 4, "acceleration", 1)
    else:
        experiment = PictureExperiment(where, seed, kernel)
        levels = _as_levels(sigma, 25 if kernel is None else 2.55, "sigma", LEAST_SIGMA)
    loaded = load_methods(methods, experiment.baseline, experiment.networks, where)
    run = _Run(experiment, loaded, levels, _name_inputs(root, files, experiment), where)
    if place is not None:
        run.claim_outputs(place, files, overwrite)
    return run.score_all(quiet)


def _list_inputs(root: Path, output: Path | None) -> list[Path]:
    """List a folder's files without the results of earlier runs, and warn of what else is passed over."""
    if not root.exists():
        raise FileError(root, "does not exist")
    if not is_folder(root):
        return [root]
    if output is not None and output.resolve() == root.resolve():
        raise FileError(output, "is the folder of the inputs; name another output")
    files, own = list_files(root), None if output is None else output.resolve()
    counts = Counter(path.parent for path in files if path.name in TABLES and path.parent != root)
    results = {folder for folder, count in counts.items() if count > 1}
    files = [path for path in files if results.isdisjoint(path.parents)]
    if own and root.resolve() in own.parents and (held := [path for path in files if own in locate(path).parents]):
        raise FileError(own, f"holds inputs, such as {escape(held[0].name)}; name another output")
    links = [path for path in root.rglob("*") if path.is_symlink() and (is_folder(path) or not path.exists())]
    for paths, kind in [(results, "the results of earlier runs"), (links, "links to folders or to missing files")]:
        names = [path.relative_to(root).as_posix() for path in sorted(paths) if path.resolve() != own]
        if names := [name for name in names if "/." not in f"/{name}"]:
            warnings.warn(f"skipped {kind}: {join_names(names)}", stacklevel=3)
    return files


def _is_mri(files: list[Path], for_scans: bool, for_pictures: bool) -> bool:
    """Tell from the options, or else from the files' formats, whether scans are to be scored and not pictures."""
    if for_scans and for_pictures:
        raise ValueError("sigma= and kernel= are for pictures, and acceleration= and its options for scans; drop one")
    if for_scans or for_pictures:
        return for_scans
    scans = set(filter(_may_be_scan, files))
    if scans and any(is_image(path) and path not in scans for path in files):
        raise ValueError("the folder may hold both scans and pictures; pass acceleration= or sigma= to choose")
    return bool(scans)


def _may_be_scan(path: Path) -> bool:
    """Tell whether a file may hold k-space. NumPy files also hold pictures, whose values are real and not in pairs."""
    if path.suffix.lower() == ".npy":
        with suppress(OSError, ValueError, EOFError):
            array = np.lib.format.open_memmap(path, "r")
            return array.dtype.kind not in "biuf" or array.shape[-1:] == (2,)
    return is_kspace_file(path)


def _as_levels(given: Any, default: float, name: str, least: float) -> list[float]:
    values = np.ravel(default if given is None else given)
    if values.dtype.kind not in "iuf" or not values.size or not (np.isfinite(values) & (values >= least)).all():
        unit = ", out of 255" * (name == "sigma")
        raise ValueError(f"{name}= must be one or more numbers of at least {least:g}{unit}, not {given!r:.40}")
    return list({f"{value:g}": float(value) for value in values}.values())


def _name_inputs(root: Path, files: list[Path], experiment: Experiment) -> dict[Path, str]:
    """Give each file that the experiment reads its name within the folder, and warn of the others."""
    names = {path: path.name if path == root else path.relative_to(root).as_posix() for path in files}
    read = {path: name for path, name in names.items() if experiment.reads(path)}
    passed = {*read, *experiment.sources, *(path.with_suffix(".hdr") for path in read)}
    skipped = [name for path, name in names.items() if path not in passed]
    if not read:
        kind = "scan" if isinstance(experiment, MRIExperiment) else "picture"
        raise FileError(root, f"holds no {kind}" + f", only {join_names(skipped)}" * bool(skipped))
    if skipped:
        warnings.warn(f"skipped {len(skipped)} file(s) of other formats: {join_names(skipped)}", stacklevel=3)
    return read


class _Run:
    """One evaluation at work: it tries the methods on each file, and gathers their scores, failures and pictures."""

    def __init__(
        self,
        experiment: Experiment,
        methods: list[Method],
        levels: list[float],
        names: dict[Path, str],
        device: torch.device,
    ) -> None:
        self.experiment, self.methods, self.levels, self.names, self.device = experiment, methods, levels, names, device
        self.found = Evaluation([method.name for method in methods], experiment.column, levels)
        self.output: Path | None = None
        self.targets: dict[tuple[str, Path, float], Path] = {}
        # The outputs that are still those of an earlier run.
        self.earlier: list[Path] = []
        self.comparisons: dict[float, list[Any]] = {level: [] for level in levels}

    def claim_outputs(self, output: Path, files: list[Path], overwrite: bool) -> None:
        """Name every output, and raise before any work if one of them may not be written."""
        stems = {path: Path(name.removesuffix(".gz")).with_suffix("").as_posix() for path, name in self.names.items()}
        uses = Counter(stem.casefold() for stem in stems.values())
        for method in self.methods:
            if method.folder.casefold() in (*TABLES, SHEET):
                raise ValueError(f"the method {method.name!r} is named like one of the outputs; give it another name")
            for level in self.levels:
                folder = output / method.folder / (self.experiment.label(level) if len(self.levels) > 1 else "")
                for path, stem in stems.items():
                    name = stem if uses[stem.casefold()] == 1 else self.names[path]
                    self.targets[method.name, path, level] = folder / (name + self.experiment.choose_suffix(path))
        outputs = [*self.targets.values(), *(output / name for name in (*TABLES, SHEET))]
        for folder in {parent for path in outputs for parent in path.parents}:
            if os.path.lexists(folder) and not folder.is_dir():
                raise FileError(folder, "is not a folder; name another output")
        models = [method.source for method in self.methods if method.source is not None]
        self.guard = Guard([*files, *models, *find_inputs([*self.names, *self.experiment.sources])], overwrite)
        self.guard.check(outputs)
        self.guard.require_distinct(outputs)
        output.mkdir(parents=True, exist_ok=True)
        require_writable(output / SHEET)
        self.output, self.earlier = output, list(filter(Path.is_file, outputs))
        known = {*map(locate, outputs), *map(locate, files)}
        others = [path for method in self.methods for path in list_files(output / method.folder)]
        if names := [path.relative_to(output).as_posix() for path in others if locate(path) not in known]:
            warnings.warn(f"{output} also holds files that are not of this run: {join_names(names)}", stacklevel=3)

    def score_all(self, quiet: bool) -> Evaluation:
        """Score every file at every level. The tables are written on the way, and if the run is interrupted."""
        cases, found = [(path, level) for path in self.names for level in self.levels], self.found
        saved = -math.inf
        try:
            with switch_to_inference(self.methods), tqdm(cases, unit="file", disable=quiet) as progress:
                for path, level in progress:
                    self._score_file(path, level, progress)
                    if found.scores and time.monotonic() > saved + SAVE_SECONDS:
                        self._write_tables()
                        saved = time.monotonic()
        finally:
            self._write_tables()
        if not found.scores:
            raise ValueError("nothing could be scored; {method} on {file}: {error}".format(**found.failures[0]))
        if len(found.scores) > sum(row["files"] for row in found.summary):
            warnings.warn("a file that one method failed on is left out of the others' means too", stacklevel=3)
        if len({row["files"] for row in found.summary if row["files"]}) > 1:
            warnings.warn("the levels are averaged over different files, so compare them by file", stacklevel=3)
        return found

    def _score_file(self, path: Path, level: float, progress: tqdm) -> None:
        """Run, score and write all methods on one file at one level, and pass on their warnings under its name."""
        name, errors, remarks = self.names[path], dict[str, str](), list[str]()
        label = f"{escape(name)} at {self.experiment.label(level)}"

        @contextmanager
        def attempt(methods: list[Method]) -> Iterator[None]:
            subject = f"{escape(methods[0].name)} on {label}" if methods is not self.methods else label
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                try:
                    yield
                except WriteError:
                    raise
                except Exception as error:
                    cause = error.cause if isinstance(error, FileError) else summarise_error(error)
                    cause = cause if isinstance(error, ValueError) else f"{type(error).__name__}: {cause}"
                    errors.update({each.name: cause for each in methods if each.name not in (*errors, *rows)})
                    remarks.append(f"{subject} failed: {cause}")
            remarks.extend(f"{subject}: {str(each.message).removeprefix(f'{path}: ')}" for each in caught)

        rows: dict[str, dict[str, Any]] = {}
        key, seconds = {"file": name, self.experiment.column: level}, dict.fromkeys(self.found.methods, 0.0)
        with attempt(self.methods), self.experiment.open(path, level) as case:
            results = {method.name: torch.zeros_like(case.target) for method in self.methods}
            for index, trial in enumerate(case.trials):
                progress.set_postfix_str(f"{label}, {index + 1}/{len(case.target)}", refresh=sys.stderr.isatty())
                for method in (each for each in self.methods if each.name not in errors):
                    with attempt([method]):
                        results[method.name][index], taken = self._time(partial(trial, method))
                        seconds[method.name] += taken
            scores = {own: _score(result, case) for own, result in results.items() if own not in errors}
            for method in (each for each in self.methods if each.name in scores):
                with attempt([method]):
                    if (target := self.targets.get((method.name, path, level))) is not None:
                        with self._write(target) as transaction:
                            case.write(target, results[method.name], transaction)
                    rows[method.name] = scores[method.name] | {"seconds": seconds[method.name]}
            if self.output is not None and rows and len(self.comparisons[level]) < SHEET_FILES:
                self.comparisons[level].append(_draw_case(label, case, results, rows))
        self.found.scores += [{"method": own} | key | row for own, row in rows.items()]
        self.found.failures += [{"method": own} | key | {"error": cause} for own, cause in errors.items()]
        for remark in dict.fromkeys(remarks):
            warnings.warn(remark, stacklevel=4)

    def _time(self, run: Callable[[], Tensor]) -> tuple[Tensor, float]:
        """Run a trial, and give its result on the CPU with the seconds that it took."""
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        start = time.perf_counter()
        return run().cpu(), time.perf_counter() - start

    def _write_tables(self) -> None:
        """Write the tables and the sheet of what has been scored so far, if anything has."""
        if self.output is None or not self.found.scores:
            return
        drawn = [each for level in self.levels for each in self.comparisons[level]]
        for name, data in (self.found.encode_tables() | ({SHEET: encode_sheet(drawn)} if drawn else {})).items():
            with self._write(self.output / name) as transaction, transaction.open_file(self.output / name) as file:
                file.write(data)

    @contextmanager
    def _write(self, path: Path) -> Iterator[Transaction]:
        """Open a transaction for an output, whose files take their names only if the guard allows it.

        The first one removes all the outputs that the run replaces, so that none of them passes for one of this run.
        """
        path.parent.mkdir(parents=True, exist_ok=True)
        with Transaction() as transaction:
            yield transaction
            if locate(path) not in self.guard.written or path.parent != self.output:
                self.guard.claim(transaction.pending.values())
            while self.earlier:
                self.earlier.pop().unlink(missing_ok=True)


def _score(result: Tensor, case: Case) -> dict[str, float]:
    psnr, ssim = (float(score(result, case.target, case.data_range)) for score in (metrics.psnr, metrics.ssim))
    return {"nmse": float(metrics.nmse(result, case.target)), "psnr": psnr, "ssim": ssim}


def _draw_case(label: str, case: Case, results: dict[str, Tensor], rows: dict[str, dict[str, Any]]) -> Any:
    """Draw the middle slice or page of a file, under the scores of the whole file."""
    middle = len(case.target) // 2
    shown: dict[str, tuple[Tensor | None, str]] = dict.fromkeys(results, (None, "failed"))
    for name, row in rows.items():
        shown[name] = results[name][middle] / case.data_range, "{psnr:.2f} dB, SSIM {ssim:.4f}".format(**row)
    title = label + f", image {middle + 1} of {len(case.target)}" * (len(case.target) > 1)
    return draw_comparison(title, case.target[middle] / case.data_range, shown)

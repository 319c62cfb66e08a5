"""Running a command over a file or a folder."""

import shutil
import unicodedata
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torchpdhg.cli.messages import report, warn
from torchpdhg.cli.resume import FINISHED, fingerprint, kept_parts
from torchpdhg.console import EXPECTED_ERRORS, one_line
from torchpdhg.core.ranks import Ranks
from torchpdhg.io import nikon
from torchpdhg.io.cfl import data_path, header_path
from torchpdhg.io.files import FileError, files_in, is_folder, listed
from torchpdhg.io.parts import Parts
from torchpdhg.io.writing import ignores_case, require_writable, written_at_the_end

FILE_FLAGS = ("kernel", "mask", "model", "maps", "calibration", "trajectory", "angles", "flat", "dark", "support")


class Job(NamedTuple):
    source: Path
    target: Path
    # The further files of the same image.
    others: tuple[Path, ...] = ()


# It writes a job's output, and gives the lines to print. A quiet command leaves out the first.
Process = Callable[[Job], list[str]]


def _singly(paths: list[Path]) -> list[list[Path]]:
    return [[path] for path in paths]


def jobs_of(
    options: Namespace,
    reads: Callable[[Path], bool],
    suffix: str | None = None,
    grouped: Callable[[list[Path]], list[list[Path]]] = _singly,
) -> list[Job]:
    """In a folder, outputs keep their relative names, with `suffix` if one is given."""
    source, target = options.input, options.output

    def named(path: Path, root: Path) -> Path:
        output = target / path.relative_to(root)
        return output if suffix is None else output.with_suffix(suffix)

    if not is_folder(source):
        return [Job(source, named(source, source.parent) if is_folder(target) else target)]
    elsewhere = source.resolve() in target.resolve().parents
    files = [path for path in files_in(source) if not (elsewhere and target.resolve() in path.resolve().parents)]
    inputs = [path for path in files if reads(path)]
    headers = {header_path(path) for path in inputs if path.suffix.lower() == ".cfl"}
    skipped = [str(path.relative_to(source)) for path in sorted(set(files) - set(inputs) - headers)]
    if not inputs:
        raise FileError(source, "holds no file that this command reads" + f", only {listed(skipped)}" * bool(skipped))
    if skipped:
        warnings.warn(f"{source}: skipped {len(skipped)} file(s) of other formats: {listed(skipped)}", stacklevel=1)
    return [Job(first, named(first, source), tuple(others)) for first, *others in grouped(inputs)]


def run_jobs(options: Namespace, jobs: list[Job], process: Process, ranks: Ranks | None) -> int:
    """The exit status. One file's failure does not stop the others, unless the ranks work on it together."""
    folder = is_folder(options.input) and jobs[0].target != options.output
    if folder and options.output.exists() and not is_folder(options.output):
        raise FileError(options.output, "is a file, but the input is a folder; name a folder")
    _require_safe(options, [path for job in jobs for path in (job.source, *job.others)], [job.target for job in jobs])
    first = ranks is None or ranks.rank == 0
    with _folders([job.target.parent for job in jobs] if folder else [], first):
        for output in {job.target.parent: job.target for job in jobs}.values():
            require_writable(output)
        _require_distinct([job.target for job in jobs])
        if not folder:
            return int(_run(options, jobs[0], process, ranks) is None)
        return _run_folder(options, jobs, process, ranks)


def _run_folder(options: Namespace, jobs: list[Job], process: Process, ranks: Ranks | None) -> int:
    """Ranks take whole files if there are enough. A finished file's record holds its warnings."""
    everyone = Parts(None, ranks)
    first = everyone.leads

    def record(job: Job) -> Path:
        return options.output / FINISHED / fingerprint(options, [*_inputs(options, job), job.target])

    finished = [job for job in jobs if record(job).exists()] if first and (options.output / FINISHED).exists() else []
    for job in finished:
        _print(options, job, [f"{job.target}: finished in an earlier run"], record(job).read_text("utf-8").splitlines())
    done = set(everyone.each(finished)[0])
    jobs = [job for job in jobs if job not in done]
    if ranks is not None and len(jobs) >= ranks.size:
        jobs, ranks = jobs[ranks.rank :: ranks.size], None
    failed = False
    for job in tqdm(jobs, unit="file", disable=None if first and not options.quiet else True):
        remarks = _run(options, job, process, ranks)
        failed |= remarks is None
        if remarks is not None and (first or ranks is None) and everyone.worth_keeping:
            with suppress(OSError):
                (options.output / FINISHED).mkdir(exist_ok=True)
                record(job).write_text("\n".join(remarks), "utf-8")
    failed = any(everyone.each(failed))
    if first:
        shutil.rmtree(options.output / FINISHED, ignore_errors=True)
    return int(failed)


@contextmanager
def _folders(wanted: list[Path], tidies: bool) -> Iterator[None]:
    """Those that this makes, and that nothing is written to, are removed again."""
    made = {folder for path in wanted for folder in (path, *path.parents) if not folder.exists()}
    try:
        for path in wanted:
            path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in sorted(made, reverse=True) if tidies else ():
            with suppress(OSError):
                folder.rmdir()


def _run(options: Namespace, job: Job, process: Process, ranks: Ranks | None) -> list[str] | None:
    """Its warnings, or None if it failed. A file that fails gets one line, so they wait until it is done."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            key = fingerprint(options, _inputs(options, job))
            with _memory_errors(), kept_parts(job.target, key, ranks) as parts:
                with written_at_the_end():
                    lines = process(job)
                shares = parts.each([str(remark.message) for remark in caught])
        except EXPECTED_ERRORS as error:
            if ranks is not None:
                raise error if isinstance(error, FileError) else FileError(job.source, one_line(error)) from None
            report(error, options, job.source)
            return None
    remarks = list(dict.fromkeys(remark for share in shares for remark in share))
    if parts.leads:
        _print(options, job, lines, remarks)
    return remarks


def _print(options: Namespace, job: Job, lines: list[str], remarks: list[str]) -> None:
    for line in lines[options.quiet :]:
        tqdm.write(line)
    for remark in remarks:
        warn(remark, options, job.source)


@contextmanager
def _memory_errors() -> Iterator[None]:
    """torch reports a failed allocation on the CPU as a plain RuntimeError."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, RuntimeError) and "allocate" not in str(error):
            raise
        raise MemoryError("too large for the memory that is free; crop it, or use a larger machine") from error


def _require_distinct(outputs: list[Path]) -> None:
    alike: dict[str, list[Path]] = {}
    for path in outputs:
        alike.setdefault(unicodedata.normalize("NFC", str(path)).casefold(), []).append(path)
    for paths in alike.values():
        if len(paths) > len(set(map(str, paths))) or (len(paths) > 1 and ignores_case(paths[0].parent)):
            raise FileError(paths[0], "two inputs would both be written here; rename one of them")


def _identity(path: Path) -> object:
    """Some of Windows' file systems number no files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _with_companions(options: Namespace, inputs: list[Path]) -> list[Path]:
    """With the files that flags name, and both files of a BART pair."""
    named = [getattr(options, name, None) for name in FILE_FLAGS]
    read = [*inputs, *(Path(name) for name in named if isinstance(name, (str, Path)))]
    return read + [data_path(path) for path in read]


def _inputs(options: Namespace, job: Job) -> list[Path]:
    # Nikon's angles are in a further file of the scan's folder.
    source = job.source.parent if job.source.suffix.lower() == nikon.SUFFIX else job.source
    return list(dict.fromkeys(_with_companions(options, [source, *job.others])))


def _require_safe(options: Namespace, inputs: list[Path], outputs: list[Path]) -> None:
    read = _with_companions(options, inputs)
    identities = {_identity(path) for path in read if path.exists()}
    for output in outputs:
        if not options.overwrite and output.exists() and _identity(output) in identities:
            raise FileError(output, "is an input; name another output, or pass --overwrite")

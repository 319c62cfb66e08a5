"""Running a command over a file or a folder."""

import itertools
import unicodedata
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from torchpdhg.cli.journal import Journal, Progress
from torchpdhg.cli.messages import report, warn
from torchpdhg.cli.resume import fingerprint, keep_parts, stamp
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.cfl import find_data_file, find_header_file
from torchpdhg.files.guard import COLLISION, Guard, find_inputs, list_replaceable, locate
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, is_folder, join_names, list_files
from torchpdhg.storage.writing import is_case_insensitive, remove_leftovers, require_writable, written_at_the_end
from torchpdhg.workflow.console import EXPECTED_ERRORS, summarise_error
from torchpdhg.workflow.parts import Parts


class Job(NamedTuple):
    source: Path
    target: Path
    # The further files of the same image.
    others: tuple[Path, ...] = ()

    @property
    def sources(self) -> list[Path]:
        return [find_data_file(self.source), *self.others]


# It shows the guard the names that it will make, writes a job's output, and gives the lines to print. A quiet command
# leaves out the first.
Process = Callable[[Job, Guard], list[str]]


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
    files = [path for path in list_files(source) if not (elsewhere and path.resolve().is_relative_to(target.resolve()))]
    inputs = [path for path in files if reads(path)]
    headers = {find_header_file(path) for path in inputs if path.suffix.lower() == ".cfl"}
    skipped = [str(path.relative_to(source)) for path in sorted(set(files) - set(inputs) - headers)]
    if not inputs:
        raise FileError(
            source, "holds no file that this command reads" + f", only {join_names(skipped)}" * bool(skipped)
        )
    if skipped:
        warnings.warn(f"{source}: skipped {len(skipped)} file(s) of other formats: {join_names(skipped)}", stacklevel=1)
    return [Job(first, named(first, source), tuple(others)) for first, *others in grouped(inputs)]


def run_jobs(
    options: Namespace, jobs: list[Job], shared: Sequence[Path], process: Process, ranks: Ranks | None, in_place: bool
) -> int:
    """Do the jobs that no earlier run has finished, and give the exit status.

    All of them read the `shared` files. `in_place` says that each may replace its own source. One file's failure does
    not stop the others, unless the ranks work on it together.
    """
    folder = is_folder(options.input) and jobs[0].target != options.output
    if folder and options.output.exists() and not is_folder(options.output):
        raise FileError(options.output, "is a file, but the input is a folder; name a folder")
    common = find_inputs(shared)
    everyone, journal = Parts(None, ranks), Journal(options, common)
    stamps = {path: stamp(path) for job in jobs for path in job.sources if in_place}
    progress: Progress = everyone.each(journal.recover() if everyone.leads else None)[0]
    finished = {job: progress.finished[own] for job in jobs if (own := locate(job.sources[0])) in progress.finished}
    # An output that was written among the inputs is not one of them.
    jobs = [job for job in jobs if job not in finished and locate(job.source) not in progress.outputs]
    inputs = {job: find_inputs(job.sources) for job in [*jobs, *finished]}
    replaceable = _list_replaceable(inputs, common) if in_place else []
    guard = Guard(itertools.chain(common, *inputs.values()), options.overwrite, replaceable, progress.outputs)
    targets = [job.target for job in jobs]
    with _folders([target.parent for target in targets] if folder else [], everyone.leads):
        for output in {target.parent: target for target in targets}.values():
            require_writable(output)
        _require_distinct([job.target for job in inputs])
        guard.check(targets)
        # No rank writes before all have checked.
        everyone.each(None)
        for job, remarks in finished.items() if everyone.leads else ():
            _print(options, job, [f"{job.target}: finished in an earlier run"], remarks)
        # Ranks take whole files if there are enough.
        if ranks is not None and len(jobs) >= ranks.size:
            jobs, ranks = jobs[ranks.rank :: ranks.size], None
        runner = _Runner(options, process, guard, journal, stamps, ranks)
        shown = tqdm(jobs, unit="file", disable=None if folder and everyone.leads and not options.quiet else True)
        failed = any(everyone.each([runner.run(job, [*inputs[job], *common]) for job in shown].count(False)))
        written = Counter(itertools.chain(*everyone.each(guard.written)))
        # Inputs that are replaced must not be restored again when the failed files are.
        if everyone.leads and not (failed and in_place):
            remove_leftovers([*written, *progress.outputs])
            journal.remove()
    if twice := [name for name, count in written.items() if count > 1]:
        raise FileError(min(twice), COLLISION)
    return int(failed)


def _list_replaceable(inputs: dict[Job, list[Path]], common: list[Path]) -> list[Path]:
    """List the jobs' own files that nothing else reads."""
    readers = Counter(path for read in [common, *inputs.values()] for path in {own.resolve() for own in read})
    own = (path for job, read in inputs.items() for path in list_replaceable(job.sources, read))
    return [path for path in own if readers[path.resolve()] == 1]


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


@dataclass
class _Runner:
    options: Namespace
    process: Process
    guard: Guard
    journal: Journal
    # Of the sources that are to be replaced, as they were when the run began.
    stamps: dict[Path, str]
    # Those that share each job.
    ranks: Ranks | None

    def run(self, job: Job, inputs: list[Path]) -> bool:
        """Do one job, and tell whether it succeeded. One that fails gets one line, so its warnings wait until then."""
        with warnings.catch_warnings(record=True) as caught:
            try:
                key = fingerprint(self.options, inputs)
                with (
                    _memory_errors(),
                    keep_parts(job.target, key, self.ranks) as parts,
                    written_at_the_end() as waiting,
                ):
                    lines = self.process(job, self.guard)
                    if any(stamp(path) != self.stamps[path] for path in job.sources if path in self.stamps):
                        raise FileError(job.source, "changed during this run; is the same command running twice?")
                    shares = parts.each([str(remark.message) for remark in caught])
                    remarks = list(dict.fromkeys(remark for share in shares for remark in share))
                    # A file may have appeared during the work.
                    self.guard.claim(waiting.values())
                    if parts.leads:
                        self.journal.record(key, inputs, job.sources, waiting, remarks)
            except EXPECTED_ERRORS as error:
                if self.ranks is not None:
                    raise (
                        error if isinstance(error, FileError) else FileError(job.source, summarise_error(error))
                    ) from None
                report(error, self.options, job.source)
                return False
        if parts.leads:
            _print(self.options, job, lines, remarks)
        return True


def _print(options: Namespace, job: Job, lines: list[str], remarks: list[str]) -> None:
    for line in lines[options.quiet :]:
        tqdm.write(escape(line))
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
        if len(paths) > len(set(map(str, paths))) or (len(paths) > 1 and is_case_insensitive(paths[0].parent)):
            raise FileError(paths[0], COLLISION)

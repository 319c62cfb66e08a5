"""Running a parsed command: checking its output paths, processing its unfinished inputs, and printing results."""

import importlib
import itertools
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from tqdm import tqdm

import torchpdhg
from torchpdhg.cli.journal import Journal, fingerprint, keep_parts, stamp
from torchpdhg.cli.parser import find_commands, spell_as_flags
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.formats import list_suffixes
from torchpdhg.files.guard import COLLISION, Guard, find_inputs, list_replaceable, locate
from torchpdhg.files.images import write_picture
from torchpdhg.networks.export import write_onnx
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, is_folder
from torchpdhg.storage.writing import Transaction, remove_leftovers, require_writable
from torchpdhg.workflow.console import EXPECTED_ERRORS, summarise_error
from torchpdhg.workflow.jobs import Batch, Job, Request, require_apart
from torchpdhg.workflow.options import SAMPLES
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.uncertainty import convert_map, name_maps


def run_command(flags: Namespace, ranks: Ranks | None = None) -> int:
    """Run the command that the parsed flags name, alone or as one of the `ranks`, and give its exit status."""
    leads = Parts(ranks=ranks).leads
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # All ranks come to the same warnings before they share out the work.
        warnings.showwarning = lambda message, *_, **__: _print_warning(message, flags) if leads else None
        if flags.command == "export":
            return _export_model(flags, leads)
        if flags.command == "evaluate":
            return _evaluate_methods(flags) if leads else 0
        return _BatchRun(flags, _plan_batch(flags, leads), ranks).run()


def _export_model(flags: Namespace, leads: bool) -> int:
    if flags.output.suffix.lower() != ".onnx":
        raise ValueError(f"{flags.output}: end the name in .onnx")
    if leads:
        guard = Guard(filter(Path.exists, [Path(flags.model)]), flags.overwrite)
        guard.check([flags.output])
        with Transaction() as transaction:
            write_onnx(torchpdhg.load(flags.model), flags.output, flags.channels, transaction)
            guard.claim(transaction.pending.values())
    return 0


def _evaluate_methods(flags: Namespace) -> int:
    given = {name: value for name, value in vars(flags).items() if value is not None and value is not False}
    del given["command"]
    print(found := torchpdhg.evaluate(**given))
    return int(bool(found.failures))


def _plan_batch(flags: Namespace, leads: bool) -> Batch:
    """Pair a subcommand's input files with output paths, and bundle them with the function that processes each."""
    for path in (flags.input, flags.output):
        # This raises for a loop of links, a name that is too long, or a file in place of a folder.
        with suppress(FileNotFoundError):
            path.stat()
    kind = find_commands()[flags.command].options
    options = {own.name: value for own in fields(kind) if (value := getattr(flags, own.name, None)) is not None}
    # Large results wait beside the output, since the system's temporary folder may be small, or lie in memory.
    options["scratch"] = next(filter(is_folder, (flags.output, *flags.output.absolute().parents)))
    options["quiet"] = flags.quiet or not leads
    suffix, earlier = getattr(flags, "format", None), Journal(flags).list_outputs()
    if suffix is not None and f".{suffix}" not in (known := list_suffixes("write")).split():
        raise ValueError(f"format={suffix} cannot be written; name one of {known}, without the first dot")
    subject = importlib.import_module(".command", kind.__module__.rpartition(".")[0])
    # The maps are written here, together with the pictures.
    if (maps := options.pop("uncertainty", None)) is not None:
        options.setdefault("samples", SAMPLES)
    elif "samples" in options:
        raise ValueError("samples= is for the map that uncertainty= writes; pass that too, or drop it")
    request = Request(flags.command, flags.input, flags.output, suffix, options, earlier, maps)
    batch = subject.plan_batch(request)
    return batch._replace(jobs=name_maps(request, batch.jobs))


class _BatchRun:
    """A runner that applies a command to each input file, skipping those that an interrupted run has finished."""

    def __init__(self, flags: Namespace, batch: Batch, ranks: Ranks | None) -> None:
        self.flags, self.batch, self.everyone = flags, batch, Parts(ranks=ranks)
        self.fills_folder = is_folder(flags.input) and batch.jobs[0].target != flags.output
        if self.fills_folder and flags.output.exists() and not is_folder(flags.output):
            raise FileError(flags.output, "is a file, but the input is a folder; name a folder")
        self.shared = find_inputs(batch.shared)
        self.journal = Journal(flags, self.shared)
        # The sources that are to be replaced, as they are before anything is written.
        self.stamps = {path: stamp(path) for job in batch.jobs for path in job.sources if batch.in_place}

        done, self.leftovers = self.everyone.exchange(self.journal.recover() if self.everyone.leads else None)[0]
        self.finished = {job: done[own] for job in batch.jobs if (own := locate(job.sources[0])) in done}
        # An output that was written among the inputs is not one of them.
        self.jobs = [job for job in batch.jobs if job not in self.finished and locate(job.source) not in self.leftovers]

        self.inputs = {job: find_inputs(job.sources) for job in [*self.jobs, *self.finished]}
        read = itertools.chain(self.shared, *self.inputs.values())
        self.guard = Guard(read, flags.overwrite, self._list_replaceable() if batch.in_place else [], self.leftovers)

    def _list_replaceable(self) -> list[Path]:
        """List the input files that may be overwritten in place, because no other output is computed from them."""
        readings = [self.shared, *self.inputs.values()]
        readers = Counter(path for read in readings for path in {own.resolve() for own in read})
        own = (path for job, read in self.inputs.items() for path in list_replaceable(job.sources, read))
        return [path for path in own if readers[path.resolve()] == 1]

    def run(self) -> int:
        """Process every input that no earlier run has finished, and return the exit status."""
        everyone, named = self.everyone, (self.flags.output, self.flags.uncertainty)
        targets = (path for job in self.jobs for path in job.targets if path not in named)
        folders = [path.parent for path in targets if is_folder(self.flags.input)]
        with _make_folders(folders, everyone.leads):
            self._check_targets()
            for job, remarks in self.finished.items() if everyone.leads else ():
                self._print(job, [f"{job.target}: finished in an earlier run"], remarks)
            failed = any(everyone.exchange(self._run_own_jobs()))
            written = Counter(itertools.chain(*everyone.exchange(self.guard.written)))
            # Inputs that are replaced must not be restored again when the failed files are.
            if everyone.leads and not (failed and self.batch.in_place):
                remove_leftovers([*written, *self.leftovers])
                self.journal.remove()
        if twice := [name for name, count in written.items() if count > 1]:
            raise FileError(min(twice), COLLISION)
        return int(failed)

    def _check_targets(self) -> None:
        """Raise if an output path is unwritable or used twice, or would overwrite a file without permission."""
        targets = [path for job in self.jobs for path in job.targets]
        for output in {target.parent: target for target in targets}.values():
            require_writable(output)
        for job in self.jobs:
            require_apart([job.target], job.targets[1:])
        self.guard.require_distinct([path for job in self.inputs for path in job.targets])
        self.guard.check(targets)
        # No rank writes before all have checked.
        self.everyone.exchange(None)

    def _run_own_jobs(self) -> int:
        """Process this rank's share of the input files, and return the number that failed.

        With fewer files than ranks, all ranks work on each file together.
        """
        jobs, ranks = self.jobs, self.everyone.ranks
        if ranks is not None and len(jobs) >= ranks.size:
            jobs, ranks = jobs[ranks.rank :: ranks.size], None
        shows_bar = self.fills_folder and self.everyone.leads and not self.flags.quiet
        return sum(not self._try_job(job, ranks) for job in tqdm(jobs, unit="file", disable=not shows_bar or None))

    def _try_job(self, job: Job, ranks: Ranks | None) -> bool:
        """Process one input, print its report or its error, and return whether it succeeded.

        A failure stops the other jobs only if `ranks` work on this one together. It gets a single line, so the job's
        warnings wait until it has succeeded.
        """
        try:
            with warnings.catch_warnings(record=True) as caught, _explain_memory_errors():
                lines, remarks = self._run_job(job, ranks, caught)
        except EXPECTED_ERRORS as error:
            if ranks is None:
                tqdm.write(f"torchpdhg: error: {describe_error(error, self.flags, job.source)}", file=sys.stderr)
                return False
            raise error if isinstance(error, FileError) else FileError(job.source, summarise_error(error)) from None
        if ranks is None or ranks.rank == 0:
            self._print(job, lines, remarks)
        return True

    def _run_job(self, job: Job, ranks: Ranks | None, caught: list[Any]) -> tuple[list[str], list[str]]:
        """Process one input, write its output atomically, and return the report lines and warnings to print.

        The temporary files are renamed only after the job is recorded in the journal.
        """
        inputs = [*self.inputs[job], *self.shared]
        key = fingerprint(self.flags, inputs)
        with keep_parts(job.target, key, ranks) as parts, Transaction() as transaction:
            lines = self._write_output(job, parts, transaction)
            if any(stamp(path) != self.stamps[path] for path in job.sources if path in self.stamps):
                raise FileError(job.source, "changed during this run; is the same command running twice?")
            shares = parts.exchange([str(remark.message) for remark in caught])
            remarks = list(dict.fromkeys(itertools.chain(*shares)))
            # A file may have appeared during the work.
            self.guard.claim(transaction.pending.values())
            if parts.leads:
                self.journal.record(key, inputs, job.sources, transaction.pending, remarks)
        return lines, remarks

    def _write_output(self, job: Job, parts: Parts, transaction: Transaction) -> list[str]:
        """Restore or reconstruct one input, write the image to its output file, and return the report lines to print.

        The picture does not outlive this call, since it may map an input, which Windows could then not replace.
        """
        picture = self.batch.process(job, self.guard, parts)
        if parts.writes:
            write_picture(job.target, picture, transaction, parts.ranks)
        for path, extra in picture.extras.items() if parts.leads else ():
            write_picture(path, extra, transaction)
        if job.uncertainty is not None and parts.leads:
            write_picture(job.uncertainty, convert_map(job.uncertainty, picture), transaction)
        reused = [f"{parts.reused} part(s) from an earlier run"] if parts.reused else []
        lines = [f"{job.target}: {'; '.join([*picture.notes.values(), *reused])}"]
        if "psnr" in picture.figures:
            lines.append(
                "{}: PSNR {psnr:.2f} dB, SSIM {ssim:.4f} and NMSE {nmse:.3g}".format(job.source, **picture.figures)
            )
        return lines

    def _print(self, job: Job, lines: list[str], remarks: list[str]) -> None:
        """Print the report lines and warnings for one processed input; `--quiet` omits the first line, the summary."""
        for line in lines[1:] if self.flags.quiet else lines:
            tqdm.write(escape(line))
        for remark in remarks:
            _print_warning(remark, self.flags, job.source)


def _print_warning(message: object, flags: Namespace, source: Path | None = None) -> None:
    line = escape(spell_as_flags(str(message), vars(flags), source))
    tqdm.write(f"torchpdhg: warning: {line}", file=sys.stderr)


def describe_error(error: BaseException, flags: Namespace, source: Path | None = None) -> str:
    """Format an error as one line that starts with the file at fault and spells `name=value` as `--name value`."""
    if isinstance(error, FileError):
        return f"{escape(error.path)}: {spell_as_flags(error.cause, vars(flags))}"
    line = spell_as_flags(summarise_error(error), vars(flags))
    return line if source is None else f"{escape(source)}: {line}"


@contextmanager
def _make_folders(wanted: list[Path], tidies: bool) -> Iterator[None]:
    """Create the output folders for a `with` block; with `tidies`, remove new ones that are still empty after it."""
    made = {folder for path in wanted for folder in (path, *path.parents) if not folder.exists()}
    try:
        for path in wanted:
            path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in sorted(made, reverse=True) if tidies else ():
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _explain_memory_errors() -> Iterator[None]:
    """Turn a failed allocation, which torch reports on the CPU as a plain RuntimeError, into a clear MemoryError."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if isinstance(error, RuntimeError) and "allocate" not in str(error):
            raise
        raise MemoryError("too large for the memory that is free; crop it, or use a larger machine") from error

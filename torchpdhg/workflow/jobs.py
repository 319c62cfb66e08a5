"""The records between the command line and a pipeline: the user's request, and the jobs that carry it out."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchpdhg.files.cfl import find_data_file, find_header_file
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.guard import Guard, is_same_path, locate
from torchpdhg.files.images import choose_format
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import FileError, is_folder, join_names, list_files
from torchpdhg.workflow.parts import Parts


class Request(NamedTuple):
    """A parsed command line: the subcommand's name, the input and output paths, the output format and the options."""

    command: str
    input: Path
    output: Path
    # The suffix of the outputs in a folder, without its dot. With None, each keeps that of its input.
    format: str | None
    # The keywords of the command's pipeline.
    options: dict[str, Any]
    # The names that unfinished runs with this input and output were to write.
    earlier_outputs: set[Path]
    # The file or folder for the maps of the uncertainty.
    uncertainty: Path | None = None

    def drop_written(self, files: Iterable[Path]) -> list[Path]:
        """Leave out those files of the input folder that are the output, or lie in a folder of outputs or maps."""
        maps = [self.uncertainty] if self.uncertainty is not None and is_folder(self.uncertainty) else []
        places = [own for own in map(Path.resolve, [self.output, *maps]) if self.input.resolve() in own.parents]
        return [path for path in files if not any(path.resolve().is_relative_to(own) for own in places)]


class Job(NamedTuple):
    """One unit of a command's work: the path of an input image or scan, and the path of its output."""

    source: Path
    target: Path
    # The further files of the same image.
    others: tuple[Path, ...] = ()
    # Where the map of its uncertainty goes.
    uncertainty: Path | None = None

    @property
    def targets(self) -> list[Path]:
        """The paths of the output and of any map."""
        return [self.target] if self.uncertainty is None else [self.target, self.uncertainty]

    @property
    def sources(self) -> list[Path]:
        """The paths of all the input's files; a BART .cfl/.hdr pair is given by its .cfl file."""
        return [find_data_file(self.source), *self.others]

    def list_names(self, geometry: Geometry, picture: Picture | None = None) -> list[Path]:
        """List every file that the output and any map will take, such as one for each page, and raise if they clash."""
        names = list(choose_format(self.target, geometry, picture).names(self.target, geometry, picture))
        if (path := self.uncertainty) is None:
            return names
        maps = list(choose_format(path, geometry).names(path, geometry, None))
        require_apart(names, maps)
        return names + maps


def require_apart(outputs: Sequence[Path], maps: Sequence[Path]) -> None:
    """Raise if a map and an output would be one file, or if one would lie inside the other's Zarr store."""
    for these, those in [(maps, outputs), (outputs, maps)]:
        taken = set(map(locate, those))
        for path in these:
            entry = locate(path)
            if not taken.isdisjoint([entry, *entry.parents]):
                raise FileError(path, "is also the output, or shares its store; name another place for uncertainty=")


class Batch(NamedTuple):
    """The work of one command: its (input, output) paths, the function that processes each, and shared input files.

    The command line checks the paths, divides the jobs among ranks, writes the results and resumes a killed run.
    """

    jobs: list[Job]
    # It shows the guard the names of a job's outputs as soon as it knows them, and makes the picture.
    process: Callable[[Job, Guard, Parts], Picture]
    # The files that all jobs read, such as a kernel.
    shared: Sequence[Path]
    # Whether each job may replace its own source.
    in_place: bool


def find_jobs(
    request: Request, reads: Callable[[Path], bool], grouped: Callable[[list[Path]], list[list[Path]]] | None = None
) -> list[Job]:
    """Pair the input file, or each file in the input folder that `reads` accepts, with its output path.

    Outputs in a folder keep their inputs' relative names. `grouped` may join the files that make up one image.
    """
    source, target = request.input, request.output

    def name_output(path: Path, root: Path) -> Path:
        output = target / path.relative_to(root)
        return output if request.format is None else output.with_suffix(f".{request.format}")

    if not is_folder(source):
        return [Job(source, name_output(source, source.parent) if is_folder(target) else target)]
    files = request.drop_written(list_files(source))
    inputs = [path for path in files if reads(path)]
    headers = {find_header_file(path) for path in inputs if path.suffix.lower() == ".cfl"}
    skipped = [str(path.relative_to(source)) for path in sorted(set(files) - set(inputs) - headers)]
    if not inputs:
        only = f", only {join_names(skipped)}" if skipped else ""
        raise FileError(source, f"holds no file that this command reads{only}")
    if skipped:
        warnings.warn(f"{source}: skipped {len(skipped)} file(s) of other formats: {join_names(skipped)}", stacklevel=1)
    groups = grouped(inputs) if grouped else [[path] for path in inputs]
    return [Job(first, name_output(first, source), tuple(others)) for first, *others in groups]


def plan_scans(request: Request, pipeline: Any, jobs: list[Job]) -> Batch:
    """Bundle pairs of input and output paths with a function that reconstructs each MRI or CT scan by `pipeline`.

    The pipeline is called as `pipeline(path, check, parts)`.
    """

    def process(job: Job, guard: Guard, parts: Parts) -> Picture:
        # An unknown format is refused before the scan is read.
        choose_format(job.target)
        return pipeline(job.source, lambda geometry: guard.check(job.list_names(geometry)), parts)

    # A raw scan is replaced only if it is named itself, and not by way of its folder.
    in_place = is_same_path(find_data_file(request.input), request.output) and not is_folder(request.input)
    return Batch(jobs, process, pipeline.sources, in_place)

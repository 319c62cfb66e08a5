"""Dataclasses of options, in which each field is both a keyword of a pipeline and a command-line flag.

Importing this module and building the options need no torch, so that help and usage errors come at once.
"""

import inspect
import math
import os
import textwrap
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from torchpdhg.core.scalars import MAX_ITER, is_number, require_choice, require_count
from torchpdhg.problems.regularizers import REGULARIZERS

if TYPE_CHECKING:
    import torch

    from torchpdhg.problems.settings import Settings
    from torchpdhg.workflow.loading import LoadedPrior

# The end of each refusal that the user may overrule.
ANYWAY = "force=True reconstructs it anyway"
# Pipelines compute in float32.
SMALLEST, LARGEST = 1e-30, 1e30
# With so many samples, a standard deviation is within about 18%.
SAMPLES = 16
# The options of the map of the uncertainty, which leave the picture as it is.
SAMPLING = ("uncertainty", "samples")

File = str | os.PathLike[str]


class Spec(NamedTuple):
    """The metadata of a command's option: its help text, its validator, and how its command-line flag is parsed."""

    # A phrase for the command's help and for the documentation, and further sentences for the latter alone.
    help: str
    doc: str = ""
    # It raises if a value, which comes with its option's name, is wrong.
    check: Callable[[Any, str], None] | None = None
    names_file: bool = False
    # Whether commands offer the option. The fields below concern only them.
    flag: bool = True
    parse: Callable[[str], Any] = str
    choices: Sequence[Any] | None = None
    metavar: str | None = None
    nargs: str | None = None
    # Flags of one group exclude each other. If they are required, one of them must be given.
    group: str | None = None
    required: bool = False


def option(default: Any, help: str, parse: Callable[[str], Any] = str, **details: Any) -> Any:
    """Declare a dataclass field that is both a Python keyword and a command-line flag, with its default and help.

    `details` are further fields of its `Spec`.
    """
    return field(default=default, metadata={"spec": Spec(help, parse=parse, **details)})


def number(default: float | None, help: str, least: float = -LARGEST, **details: Any) -> Any:
    """Declare a keyword and command-line option whose value is None or a finite number of at least `least`."""

    def check(value: Any, name: str) -> None:
        is_scalar = is_number(value) or getattr(value, "ndim", None) == 0
        if value is not None and not (is_scalar and least <= value <= LARGEST):
            raise ValueError(f"{name}= must be a number from {least:g} to {LARGEST:g}, not {value!r:.40}")

    return option(default, help, float if least == -LARGEST else at_least(least), check=check, **details)


def count(default: int | None, help: str, least: int = 0, **details: Any) -> Any:
    """Declare a keyword and command-line option whose value is None or an integer of at least `least`."""

    def check(value: Any, name: str) -> None:
        if value is not None:
            require_count(value, name, least)

    return option(default, help, at_least(least, int), check=check, **details)


def choice(default: Any, help: str, choices: Sequence[Any], **details: Any) -> Any:
    """Declare an option whose value must be one of `choices`, or None if None is its default."""

    def check(value: Any, name: str) -> None:
        require_choice(value, (*choices, None) if default is None else choices, name)

    return option(default, help, type(choices[0]), choices=choices, check=check, **details)


def file(help: str, parse: Callable[[str], Any] = Path, **details: Any) -> Any:
    """Declare an option that may name an input file or folder, which outputs are then not allowed to overwrite."""
    return option(None, help, parse, names_file=True, **details)


def switch(help: str, **details: Any) -> Any:
    """Declare an option that is False unless it is given, and whose flag takes no value."""
    return option(False, help, **details)


def at_least(least: float, kind: Callable[[str], Any] = float) -> Callable[[str], Any]:
    """Make a parser for a flag whose value is a finite number of at least `least`."""

    # argparse quotes this name, in "invalid number value".
    def number(text: str) -> Any:
        if not least <= (value := kind(text)) < math.inf:
            raise ArgumentTypeError(f"must be a finite number of at least {least:g}, not {text}")
        return value

    return number


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options common to the MRI, CT and image commands, such as the regularizer, tolerance and device.

    Each subpackage adds its own options in a subclass, and its pipeline inherits from that subclass.
    """

    weight: float | None = number(None, "the regularizer's weight", least=0, group="prior")
    model: Any = file(
        "a network to use in place of the solver",
        str,
        metavar="NAME_OR_PATH",
        group="prior",
        doc="It is a shipped name, a model file or a module. A denoiser becomes a plug-and-play prior.",
    )
    regularizer: Any = option(
        "tv", "the prior on the image", names_file=True, doc="It may be anything that the problem's own function takes."
    )
    uncertainty: File | None = option(
        None,
        "where to write each pixel's standard deviation, with regularizer='learned'; a folder, for several inputs",
        Path,
        metavar="FILE",
        doc="The result holds that map too, as `uncertainty`.",
    )
    samples: int | None = count(
        None,
        f"the posterior samples that make that map (default: {SAMPLES})",
        least=1,
        doc="Given alone, it makes the map without writing it.",
    )
    tol: float | None = number(None, "the solver's relative tolerance", least=0)
    max_iter: int = option(MAX_ITER, "the most iterations of one solve", at_least(1, int), check=require_count)
    device: "str | torch.device | None" = option(None, "where to compute (default: cuda if there is one, else cpu)")
    quiet: bool = switch("print only warnings and errors", doc="Otherwise a terminal shows a progress bar.")
    scratch: File | None = option(None, "the folder in which a large result waits (default: the system's)", flag=False)
    skip: str | Sequence[str] = option((), "the corrections to leave out")

    # The tolerance when `tol` is None.
    TOL: ClassVar[float] = 1e-3
    # The words for `regularizer` and for `skip`.
    WORDS: ClassVar[Sequence[str]] = tuple(REGULARIZERS)
    CORRECTIONS: ClassVar[Sequence[str]] = ()
    # A subclass's remarks on the options that it inherits, which their help gives in brackets.
    HINTS: ClassVar[Mapping[str, str]] = {}
    # The networks that do the whole task. The pipeline sets them, since they need torch.
    NETWORKS: ClassVar[tuple[type, ...]] = ()

    def __post_init__(self) -> None:
        for name, _, spec in self.list_specs():
            if spec.check is not None:
                spec.check(getattr(self, name), name)
        for name in self._skipped:
            require_choice(name, self.CORRECTIONS, "skip")
        if self.model is not None and self.weight is not None:
            raise ValueError("a model has no weight; drop model= or weight=")
        if self.model is not None and not self._has_named_regularizer:
            raise ValueError("model= and regularizer= each name a prior; drop one")

    @classmethod
    def list_specs(cls) -> Iterator[tuple[str, Any, Spec]]:
        """Yield the name, the default and the metadata (help text, choices, parser) of each option of this class."""
        hints = {"tol": f"default: {cls.TOL:g}", **cls.HINTS}
        words: dict[str, Sequence[Any] | None] = {"regularizer": (*cls.WORDS, "learned"), "skip": cls.CORRECTIONS}
        for own in fields(cls):
            spec: Spec = own.metadata.get("spec", Spec("", flag=False))
            stated = own.default is not False and own.default not in (None, ())
            hint = hints.get(own.name, f"default: {own.default}" if stated else "")
            choices = words.get(own.name, spec.choices)
            text = f"{spec.help} ({hint})" if hint else spec.help
            yield own.name, own.default, spec._replace(help=text, choices=choices, flag=spec.flag and choices != ())

    @property
    def _skipped(self) -> Sequence[str]:
        return [self.skip] if isinstance(self.skip, str) else self.skip

    @property
    def _has_named_regularizer(self) -> bool:
        return isinstance(self.regularizer, str) and self.regularizer in self.WORDS

    @property
    def sample_count(self) -> int | None:
        """How many samples of the posterior each solve draws, or None if no map of the uncertainty is wanted."""
        return self.samples or (None if self.uncertainty is None else SAMPLES)

    @property
    def map_path(self) -> Path | None:
        """The file for the map of the uncertainty, if one was named."""
        return None if self.uncertainty is None else Path(self.uncertainty)

    def require_posterior(self, **more: Any) -> None:
        """Refuse, before any work, a map of the uncertainty that the prior cannot give or that cannot be written."""
        from torchpdhg.files.images import choose_format
        from torchpdhg.storage.writing import require_writable

        if not isinstance(self.uncertainty, (str, os.PathLike, type(None))):
            raise TypeError(f"uncertainty= names a file, not {self.uncertainty!r}; for the map alone, pass samples=")
        if self.sample_count:
            self.make_settings(**more)
        if self.map_path is not None:
            choose_format(self.map_path)
            require_writable(self.map_path)

    def corrects(self, name: str) -> bool:
        """Tell whether a data correction, such as of MRI gradient delays, is enabled (not in the `skip` option)."""
        return name not in self._skipped

    @property
    def scratch_folder(self) -> Path | None:
        """The folder for the temporary files of large results, or None for the system's temporary folder."""
        return None if self.scratch is None else Path(self.scratch)

    @cached_property
    def torch_device(self) -> "torch.device":
        """The device to compute on: the one that `device` names, or else CUDA if there is one."""
        from torchpdhg.workflow.loading import find_device

        return find_device(self.device)

    @cached_property
    def prior(self) -> "LoadedPrior":
        """The neural network or regularizer that these options select, loaded onto the compute device."""
        from torchpdhg.workflow.loading import load_prior

        return load_prior(self.model, self.regularizer, self.WORDS, self.NETWORKS, self.torch_device)

    def make_settings(self, spacing: tuple[float, ...] | None = None, **more: Any) -> "Settings":
        """Build the solver's settings (regularizer, tolerance, iteration limit) from these options and `more` keywords.

        The pixel `spacing` is passed on only if the regularizer depends on it.
        """
        from torchpdhg.problems.keywords import build_settings

        tol, spacing = self.TOL if self.tol is None else self.tol, spacing if self.prior.reads_spacing else None
        keywords = {"regularizer": self.prior.regularizer, "spacing": spacing, "tol": tol, "max_iter": self.max_iter}
        # With a fixed seed, the map does not depend on the ranks, or on where a run was resumed.
        sampling = {"samples": self.sample_count, "seed": 0} if self.sample_count else {}
        return build_settings(keywords | sampling | more)

    @property
    def sources(self) -> tuple[Path, ...]:
        """The paths of the input files and folders that these options name, such as a model file."""
        return tuple(path for paths in self._find_named_files().values() for path in paths)

    def _find_named_files(self) -> dict[str, Sequence[Path]]:
        from torchpdhg.workflow.loading import find_sources

        names = [name for name, _, spec in self.list_specs() if spec.names_file]
        if self._has_named_regularizer:
            names.remove("regularizer")
        return {name: paths for name in names if (paths := find_sources(getattr(self, name)))}

    def describe(self, task: str) -> str:
        """Return one line with the task's name and each option that affects the result and differs from its default.

        Output files store this line as their provenance, so it holds no file's name.
        """
        words, files = [task], self._find_named_files()
        for name, default, _ in self.list_specs():
            value = "file" if name in files else getattr(self, name)
            value = tuple(value) if isinstance(value, list) else value
            if _is_plain(value) and value != default and name not in ("quiet", "scratch", "device", *SAMPLING):
                words.append(f"{name}={value}")
        return " ".join(words)


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, (str, int, float))


Documented = TypeVar("Documented", bound=type[Options])


def document_options(kind: Documented) -> Documented:
    """Append the help text of each field of an options dataclass to the class's docstring, as its `Args` section."""
    fill, entries = partial(textwrap.fill, width=116, initial_indent=" " * 4, subsequent_indent=" " * 8), []
    for name, _, spec in kind.list_specs():
        words = f" The choices are {', '.join(f'`{own!r}`' for own in spec.choices)}." if spec.choices else ""
        entry = f"{name}: {spec.help[:1].upper()}{spec.help[1:]}.{words} {spec.doc}"
        entries.append(fill(entry, break_on_hyphens=False))
    kind.__doc__ = "\n".join([inspect.getdoc(kind) or "", "", "Args:", *entries])
    return kind


class Command(NamedTuple):
    """A subcommand of `torchpdhg`: its name, help summary, dataclass of options and default output format.

    A subpackage lists its own as `COMMANDS` in its `options.py`, and runs them by `plan_batch` in its `command.py`.
    """

    name: str
    summary: str
    options: type[Options]
    # The format of the outputs in a folder, unless the user names another. With None, each keeps that of its input.
    default_format: str | None = None

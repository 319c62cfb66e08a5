"""The options of the MRI pipeline, which are also the flags of `torchpdhg mri`. Nothing here imports torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torchpdhg.workflow.options import SMALLEST, Command, Options, at_least, choice, count, file, number, option, switch

MASK_KINDS = ("equispaced", "random", "variable_density", "poisson", "grappa")
# The options that `evaluate` hands on to the pipeline.
EVALUATION_OPTIONS = (
    "pattern",
    "centre",
    "key",
    "coil_axis",
    "slice_axis",
    "frame_axis",
    "volume",
    "fftshift",
    "force",
)
SHIFTS = ("auto", "none", "kspace", "image", "both")


class SeriesRegularizer(NamedTuple):
    """A dynamic MRI regularizer's specification: its default weights, and whether it has TV and low-rank parts."""

    # The default weight and time_weight, as multiples of the weight for TV on a single frame.
    space: float
    time: float
    # The kind of its total variation, if it has any: "isotropic" or "anisotropic".
    variation: str | None
    # Whether it has a locally low-rank term. That takes time_weight in place of TV in time, or weight if it is alone.
    low_rank: bool

    @property
    def keywords(self) -> tuple[str, ...]:
        """The names of the keyword arguments of `reconstruct_dynamic_mri` that apply to this regularizer."""
        return ("time_weight", "spacing") * bool(self.variation) + ("block",) * self.low_rank


# The multiples were chosen on the three series of the benchmark.
SERIES_REGULARIZERS = {
    "tv": SeriesRegularizer(0.5, 2.2, "isotropic", low_rank=False),
    "tv_aniso": SeriesRegularizer(0.35, 1.7, "anisotropic", low_rank=False),
    "llr": SeriesRegularizer(1.5, 0.0, None, low_rank=True),
    "tv_llr": SeriesRegularizer(0.3, 1.2, "isotropic", low_rank=True),
}


# argparse quotes this name, in "invalid axis value".
def axis(text: str) -> int | str:
    return text if text == "none" else int(text)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options that say how to read a file of k-space. They are the keywords of `read_kspace`."""

    key: str | None = option(None, "the array or the ISMRMRD group to read, where a file holds several")
    coil_axis: int | str | None = option(None, "the coils' axis in a bare array, counted from 0, or `none`", axis)
    slice_axis: int | None = option(None, "the slices' axis in a bare array", int, group="stack")
    frame_axis: int | None = option(None, "the frames' axis in a bare array", int, group="stack")
    volume: bool = switch("a bare array is 3-D k-space, as (coils, X, Y, Z)")
    encoding: int | None = count(None, "the encoding of an ISMRMRD file (default: the first)")
    trajectory: Any = file(
        "the points of non-Cartesian samples",
        str,
        metavar="FILE_OR_KEY",
        doc="They are an array, a file, or the name of an array in the scan's own file.",
    )
    matrix: int | Sequence[int] | None = option(
        None, "the image's side or sides, for a trajectory", at_least(2, int), nargs="+", metavar="SIDE"
    )
    trajectory_edge: float | None = number(
        None, "the trajectory's value at the edge of k-space (default: from its range)", SMALLEST, metavar="VALUE"
    )


@dataclass(frozen=True, kw_only=True)
class MRIOptions(ReadOptions, Options):
    """All the options of an MRI reconstruction, from reading the scan to scoring the result."""

    fftshift: str = choice("auto", "what has its centre in the corner", SHIFTS)
    force: bool = switch("give a picture even of data that fail the checks")
    spokes_per_frame: int | None = count(None, "cut one long non-Cartesian acquisition into frames", least=1)
    separately: bool = switch("reconstruct each frame alone")
    time_weight: float | None = number(None, "the weight between frames (default: from the data)", least=0)
    maps: Any = file("a file of coil maps, on the image's grid", group="maps", doc="They may also be an array.")
    calibration: Any = file(
        "a reference scan with the same coils and field of view", group="maps", doc="It is a file, a scan or an array."
    )
    sets: int | None = count(None, "the sets of maps to estimate (default: 2 if the object folds over)", least=1)
    coils: int | None = count(None, "compress to this many virtual coils", least=1)
    undersample: float | None = number(
        None, "keep one in R of a full scan's lines, and report its scores", 1, metavar="R"
    )
    pattern: str = choice("equispaced", "the kind of mask for undersample=", MASK_KINDS)
    centre: int | None = count(None, "the central lines among those that undersample= keeps (default: 8% at 4×)")
    seed: int = count(0, "with the file's name, it seeds the mask for undersample=")

    WORDS = tuple(dict.fromkeys([*Options.WORDS, *SERIES_REGULARIZERS]))
    CORRECTIONS = ("delays", "width", "streaks")
    HINTS: ClassVar = {
        "weight": "in the data's units; default: from the data",
        "model": "mri-lpd or a file",
        "skip": "they concern radial scans",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.maps is not None and self.calibration is not None:
            raise ValueError("maps= and calibration= each give the coil maps; drop one")

    @property
    def has_given_maps(self) -> bool:
        """Whether the coil maps come from `maps` or `calibration`, and not from the scan itself."""
        return self.maps is not None or self.calibration is not None


COMMANDS = [Command("mri", "reconstruct k-space", MRIOptions, default_format="png")]

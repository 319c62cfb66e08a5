"""The options of the CT pipeline, which are also the flags of `torchpdhg ct`. Importing them needs no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from torchpdhg.workflow.options import SMALLEST, Command, Options, choice, count, file, number, option, switch

# The fidelities, and those among them that weigh each ray by its transmission.
FIDELITIES, COUNT_FIDELITIES = ("l2", "weighted", "poisson", "l1"), ("weighted", "poisson")


def choose_fidelity(fidelity: Any, is_counts: bool) -> Any:
    """Choose a CT problem's data term: `fidelity` if given, else "weighted" for counts and "l2" for line integrals."""
    return fidelity or ("weighted" if is_counts else "l2")


def parse_number_or_file(text: str) -> float | Path:
    """Parse a flag's value as a number if it is one, and otherwise as a path."""
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _declare_length(help: str, least: float = SMALLEST) -> Any:
    return number(None, help, least, metavar="MM")


@dataclass(frozen=True, kw_only=True)
class CTOptions(Options):
    """The options of a CT reconstruction, each with its default, its validation and its help text."""

    key: str | None = option(None, "the array or the NeXus entry to read, where a file holds several")
    angles: Any = file(
        "the angles, in place of the file's: a file, `0:180` without the end, or `0:360:` with it",
        str,
        metavar="START:STOP_OR_FILE",
        doc="They may also be an array.",
    )
    angle_unit: str | None = choice(
        None, "the angles' unit (default: the file's, or degrees if they go beyond 4 pi)", ("degrees", "radians")
    )
    angle_axis: int | None = count(
        None, "the axis of a bare array that counts the angles (default: the first of their length)", choices=(0, 1, 2)
    )
    flat: Any = file("a file or folder of images of the open beam", doc="It may also be an array or a number.")
    dark: Any = file("a file or folder of images with no beam", doc="It may also be an array or a number.")
    values: str | None = choice(None, "what the input holds (default: from the data)", ("counts", "integrals"))
    rotation_axis: str | None = choice(
        None,
        "how the axis lies as a projection is displayed (default: from the data)",
        ("vertical", "horizontal"),
        doc="With a horizontal axis the projections are transposed, and other options count the new rows and columns.",
    )
    centre: float | None = number(None, "the detector column of the rotation axis (default: from the data)")
    centre_row: float | None = number(
        None, "the detector row that is level with a cone beam's source (default: the file's, or the middle)"
    )
    tilt: float | None = number(
        None, "the turn of a cone beam's detector in its plane, in degrees (default: from the data)", metavar="DEGREES"
    )
    detector_pixel: float | None = _declare_length(
        "the width of a detector pixel in mm (default: the file's, or else lengths are in such pixels)"
    )
    source_distance: float | None = _declare_length(
        "the source's distance from the axis in mm, which makes the beam a fan, or with more than two rows a cone"
    )
    detector_distance: float | None = _declare_length("the detector's distance from the axis in mm", least=0)
    size: int | None = count(None, "the side of a slice in pixels (default: as the detector)", least=2)
    pixel: float | None = _declare_length(
        "the side of a pixel in mm (default: the slice covers what the detector sees)"
    )
    slices: int | slice | range | str | None = option(
        None,
        "the detector rows to reconstruct (default: all)",
        metavar="START:STOP[:STEP]",
        doc='It is a number, a `slice`, or text such as `"100:200:10"`.',
    )
    fidelity: Any = option(
        None,
        "how a misfit counts (default: weighted for counts, and else l2)",
        choices=FIDELITIES,
        doc="They are as in `reconstruct_ct`, and so is a `Function`.",
    )
    fbp: bool = switch("stop at filtered back-projection or FDK, which is much faster")
    allow_negative: bool = switch("let the attenuation be below zero")
    support: Any = file(
        "where the object may be: a radius round the axis in the unit of pixel=, or a mask",
        parse_number_or_file,
        metavar="RADIUS_OR_FILE",
        doc="With `upper_bound`, it helps most where the angles are limited.",
    )
    upper_bound: float | None = number(None, "the largest attenuation", SMALLEST, metavar="VALUE")
    force: bool = switch("give a picture even of data that it does not explain")

    CORRECTIONS = ("zingers", "dead", "stripes", "fading", "lean", "direction", "cone")
    HINTS: ClassVar = {
        "weight": "default: from the noise",
        "model": "a denoiser such as denoise-lpd, or a file",
        "tol": "default: 0.001, or 0.01 for an object that is longer than a cone beam",
        "skip": "skipping cone takes each row of a cone beam as a fan",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if abs(self.tilt or 0) > 45:
            raise ValueError(f"tilt={self.tilt:g} is beyond 45 degrees; for a detector on its side, see rotation_axis=")

    @property
    def corrections(self) -> set[str]:
        """The names of the corrections to apply, such as stripe removal: all but those in the option `skip`."""
        return set(filter(self.corrects, self.CORRECTIONS))


COMMANDS = [Command("ct", "reconstruct X-ray projections", CTOptions, default_format="tif")]

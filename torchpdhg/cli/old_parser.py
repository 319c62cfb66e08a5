"""The arguments of `torchpdhg`. Nothing here imports torch, so that help and errors come at once."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchpdhg import __version__
from torchpdhg.core import scalars
from torchpdhg.storage.escaping import escape

FORMATS = ("png", "npy", "cfl", "nii", "nii.gz", "h5", "gif", "tif", "dcm", "zarr")
OVERWRITE = "replace an output that exists, or an input that is also named as the output"
USUAL_TOL = "0.001, or 0.01 for a volume whose border is solved for"


class _Parser(argparse.ArgumentParser):
    def _parse_optional(self, arg_string: str) -> Any:
        """argparse would take a range such as -88:92, or a number such as -1e3, for a flag."""
        return None if re.match(r"-[\d.]", arg_string) else super()._parse_optional(arg_string)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {escape(message)} (see --help)\n")


def _at_least(least: float, kind: Callable[[str], Any] = float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = kind(text)
        if not least <= value < math.inf:
            raise argparse.ArgumentTypeError(f"must be a finite number of at least {least:g}, not {text}")
        return value

    return number


def number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def sizes(text: str) -> tuple[float, ...]:
    return tuple(map(_at_least(1e-30), text.split(",")))


def axis(text: str) -> int | str:
    return text if text == "none" else int(text)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchpdhg", description="Restore images, and reconstruct MRI and CT scans.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str,
        summary: str,
        weight: str,
        tol: float | None,
        model: str,
        more: Sequence[str] = (),
    ) -> Any:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("input", type=Path, help="a file, or a folder of them")
        sub.add_argument("output", type=Path, help="a file, or a folder")
        choice = sub.add_mutually_exclusive_group()
        choice.add_argument("--weight", type=_at_least(0), help=f"the regularizer's weight ({weight})")
        choice.add_argument("--model", metavar="NAME_OR_PATH", help=f"use a network instead: {model}")
        words = (*scalars.REGULARIZER_NAMES, "learned", *more)
        sub.add_argument("--regularizer", choices=words, default="tv", help="default: tv")
        sub.add_argument(
            "--tol", type=_at_least(0), default=tol, help=f"relative tolerance (default: {tol or USUAL_TOL})"
        )
        sub.add_argument("--max-iter", type=_at_least(1, int), default=scalars.MAX_ITER, help="default: %(default)s")
        sub.add_argument("--device", help="default: cuda if there is one, else cpu")
        sub.add_argument("--overwrite", action="store_true", help=OVERWRITE)
        sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return sub

    estimated = "8- and 16-bit images count as [0, 1]; default: from the estimated noise"
    prior = "a denoiser such as denoise-lpd, as a plug-and-play prior; or a file"
    denoise = command("denoise", "remove noise", estimated, 1e-4, "denoise-pdhg, denoise-lpd or a file")
    denoise.add_argument(
        "--gain", type=_at_least(1e-30), help="for --model: the value of one photon (default: estimated)"
    )

    deblur = command("deblur", "undo a known blur", estimated, None, prior)
    blur = deblur.add_mutually_exclusive_group(required=True)
    blur.add_argument("--kernel", type=Path, help="an image, stack or .npy of the blur, which is scaled to sum to 1")
    blur.add_argument("--gaussian", type=_at_least(0.1), metavar="PIXELS", help="a Gaussian blur's standard deviation")
    deblur.add_argument(
        "--padding",
        choices=("free", "reflect", "circular"),
        default="free",
        help="what lay beyond the border (default: free, for a crop of a larger scene)",
    )

    deblur.add_argument("--background", type=_at_least(0), help="the level with no light, in the file's own values")
    deblur.add_argument(
        "--as-given", action="store_true", help="do not centre, mend or resample the kernel, nor fill in stuck pixels"
    )
    for sub in (denoise, deblur):
        sub.add_argument("--fidelity", choices=("l2", "l1", "kl"), default="l2", help="l1 for impulses, kl for counts")
        sub.add_argument("--volume", action="store_true", help="work across slices too, by their spacing")
        sub.add_argument("--spacing", type=sizes, metavar="Z,Y,X", help="the voxel's size (default: from the file)")

    inpaint = command("inpaint", "fill in missing pixels", estimated, 1e-3, prior)
    inpaint.add_argument("--mask", type=Path, required=True, help="an image that is white where pixels are known")
    for sub in (denoise, deblur, inpaint):
        level = "the noise level in the file's own values, as 25 of 255 (default: estimated)"
        sub.add_argument("--sigma", type=_at_least(0), help=level)
        sub.add_argument("--no-tiles", action="store_true", help="solve each page or volume whole, however large")

    scan = command(
        "mri",
        "reconstruct k-space",
        "in the data's units; default: from the data",
        1e-3,
        "mri-lpd or a file",
        ("llr", "tv_llr"),
    )
    _add_skip(scan, scalars.MRI_CORRECTIONS)
    scan.add_argument("--key", help="the array to read, where a file holds several")
    scan.add_argument("--coil-axis", type=axis, help="the coils' axis in a bare array, counted from 0, or none")
    stack = scan.add_mutually_exclusive_group()
    stack.add_argument("--slice-axis", type=int, help="the slices' axis in a bare array")
    stack.add_argument("--frame-axis", type=int, help="the frames' axis in a bare array")
    scan.add_argument("--trajectory", metavar="FILE_OR_KEY", help="the points of non-Cartesian samples")
    scan.add_argument(
        "--matrix",
        type=_at_least(2, int),
        nargs="+",
        metavar="SIDE",
        help="the image's side or sides, for a trajectory",
    )
    scan.add_argument(
        "--trajectory-edge",
        type=_at_least(1e-30),
        metavar="VALUE",
        help="the trajectory's value at the edge of k-space (default: from its range)",
    )
    scan.add_argument("--spokes-per-frame", type=_at_least(1, int), help="cut one long acquisition into frames")
    scan.add_argument("--time-weight", type=_at_least(0), help="the weight between frames (default: from the data)")
    scan.add_argument("--separately", action="store_true", help="reconstruct each frame alone")
    scan.add_argument("--volume", action="store_true", help="a bare array is 3-D k-space, as (coils, X, Y, Z)")
    scan.add_argument(
        "--fftshift", choices=scalars.SHIFTS, default="auto", help="what has its centre in the corner (default: auto)"
    )
    scan.add_argument("--encoding", type=_at_least(0, int), help="the encoding of an ISMRMRD file (default: 0)")
    maps = scan.add_mutually_exclusive_group()
    maps.add_argument("--maps", type=Path, help="a file of coil maps, on the image's grid")
    maps.add_argument("--calibration", type=Path, help="a reference scan with the same coils and field of view")
    scan.add_argument(
        "--sets", type=_at_least(1, int), help="sets of maps to estimate (default: 2 if the object folds over)"
    )
    scan.add_argument("--force", action="store_true", help="write a picture even of data that fail the checks")
    scan.add_argument("--coils", type=_at_least(1, int), help="compress to this many virtual coils")
    scan.add_argument("--format", choices=FORMATS, default="png", help="when the output is a folder")
    scan.add_argument(
        "--undersample",
        type=_at_least(1),
        metavar="R",
        help="undersample a full scan, and report PSNR and SSIM",
    )
    scan.add_argument("--pattern", choices=scalars.MASK_KINDS, default="equispaced", help="for --undersample")
    scan.add_argument(
        "--centre",
        type=_at_least(0, int),
        default=24,
        help="central lines kept by --undersample (default: 24)",
    )
    scan.add_argument("--seed", type=_at_least(0, int), default=0, help="for --undersample")

    _add_ct(command("ct", "reconstruct X-ray projections", "default: from the noise", None, prior))

    summary = "write a model as ONNX"
    export = subparsers.add_parser("export", help=summary, description=summary, allow_abbrev=False)
    export.add_argument("model", metavar="NAME_OR_PATH", help="a shipped model or a model file")
    export.add_argument("output", type=Path, help="a file whose name ends in .onnx")
    export.add_argument("--channels", type=_at_least(1, int), help="of a denoiser's images (default: the model's own)")
    export.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    return parser


def _add_skip(scan: argparse.ArgumentParser, names: Sequence[str]) -> None:
    scan.add_argument("--skip", choices=names, nargs="+", action="extend", help="corrections to leave out")


def _add_ct(scan: argparse.ArgumentParser) -> None:
    length, add = _at_least(1e-30), scan.add_argument
    add("--angles", metavar="START:STOP_OR_FILE", help="as 0:180, without the last, or 0:360: with it; or a file")
    add("--angle-unit", choices=scalars.ANGLE_UNITS, help="default: from the file, or from their range")
    add("--key", help="the array or the NeXus entry to read, where a file holds several")
    add("--angle-axis", type=int, choices=(0, 1, 2), help="in a bare array (default: the first that fits the angles)")
    add("--flat", type=Path, help="a file or folder of images of the open beam")
    add("--dark", type=Path, help="a file or folder of images with no beam")
    add("--values", choices=scalars.CT_VALUES, help="what the input holds (default: from the data)")
    add("--rotation-axis", choices=scalars.ROTATION_AXES, help="as a projection is displayed (default: from the data)")
    add("--centre", type=float, help="the detector column of the rotation axis (default: from the data)")
    add(
        "--centre-row",
        type=float,
        help="the detector row level with a cone beam's source (default: the file's or the middle)",
    )
    add("--tilt", type=float, metavar="DEGREES", help="of a cone beam's detector in its plane (default: from the data)")
    add("--detector-pixel", type=length, metavar="MM", help="default: from the file, or else lengths are in pixels")
    add("--source-distance", type=length, metavar="MM", help="from the axis, for a fan or cone beam")
    add("--detector-distance", type=_at_least(0), metavar="MM", help="from the axis, for a fan or cone beam")
    add("--size", type=_at_least(2, int), help="the side of a slice, in pixels (default: as the detector)")
    add("--pixel", type=length, metavar="MM", help="default: such that the slice is as wide as the detector sees")
    add("--slices", metavar="START:STOP[:STEP]", help="the detector rows to reconstruct (default: all)")
    add("--fidelity", choices=scalars.CT_FIDELITIES, help="default: weighted for counts, and else l2")
    add("--fbp", action="store_true", help="filtered back-projection or FDK alone, which is much faster")
    _add_skip(scan, scalars.CT_CORRECTIONS)
    add("--keep-rings", action="store_true", help="the same as --skip stripes")
    add("--support", type=number_or_file, metavar="RADIUS_OR_FILE", help="round the axis, or a mask of the object")
    add("--upper-bound", type=length, metavar="VALUE", help="the attenuation is nowhere above this")
    add("--allow-negative", action="store_true", help="do not keep the attenuation at or above zero")
    add("--force", action="store_true", help="write a picture even of data that it does not explain")
    add("--format", choices=FORMATS, default="tif", help="when the output is a folder")

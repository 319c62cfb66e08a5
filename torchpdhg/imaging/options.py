"""The options of the commands that denoise, deblur and inpaint. Importing them needs no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from torchpdhg.workflow.options import SMALLEST, Command, Options, at_least, choice, count, file, number, option, switch


def sizes(text: str) -> tuple[float, ...]:
    """Parse comma-separated voxel sizes such as `2,0.5,0.5`. argparse shows this function's name in its errors."""
    return tuple(map(at_least(SMALLEST), text.split(",")))


@dataclass(frozen=True, kw_only=True)
class PictureOptions(Options):
    """The options that denoising, deblurring and inpainting share."""

    sigma: float | None = number(
        None, "the level of white noise in the file's own values, as 25 of 255 (default: estimated)", least=0
    )
    no_tiles: bool = switch("solve each page or volume whole, however large")

    HINTS: ClassVar = {
        "weight": "8- and 16-bit images count as [0, 1]; default: from the estimated noise",
        "model": "a denoiser such as denoise-lpd, as a plug-and-play prior; or a file",
    }


@dataclass(frozen=True, kw_only=True)
class StackOptions(PictureOptions):
    """The command-line options of denoising and deblurring: 3-D processing, voxel spacing and the data term."""

    volume: bool = switch("work across slices too, by their spacing")
    spacing: tuple[float, ...] | None = option(
        None, "the voxel's size (default: from the file)", sizes, metavar="Z,Y,X"
    )
    fidelity: str = choice("l2", "the data term: l1 for impulses, kl for counts", ("l2", "l1", "kl"))


@dataclass(frozen=True, kw_only=True)
class DenoiseOptions(StackOptions):
    """The options of `torchpdhg denoise`."""

    gain: float | None = number(None, "the value of one photon, for model= (default: estimated)", least=SMALLEST)

    TOL = 1e-4
    HINTS: ClassVar = {**StackOptions.HINTS, "model": "denoise-pdhg, denoise-lpd or a file"}


@dataclass(frozen=True, kw_only=True)
class DeblurOptions(StackOptions):
    """The options of `torchpdhg deblur`."""

    kernel: Path | None = file(
        "an image, stack or .npy of the blur, which is scaled to sum to 1", group="blur", required=True
    )
    gaussian: float | None = number(
        None, "a Gaussian blur's standard deviation", least=0.1, metavar="PIXELS", group="blur", required=True
    )
    blind: int | None = count(
        None, "find the blur, which is at most so many pixels wide", 1, metavar="SIZE", group="blur", required=True
    )
    save_kernel: Path | None = option(
        None, "where to write the kernel that blind= found; a folder, if the input is one", Path, metavar="PATH"
    )
    padding: str = choice(
        "free", "what lay beyond the border; free is for a crop of a larger scene", ("free", "reflect", "circular")
    )
    background: float = number(0, "the level with no light, in the file's own values", least=0)
    as_given: bool = switch("do not centre, mend or resample the kernel, nor fill in stuck pixels")

    HINTS: ClassVar = {**StackOptions.HINTS, "tol": "default: 0.001, or 0.01 for a volume whose border is solved for"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if [self.kernel, self.gaussian, self.blind].count(None) != 2:
            raise ValueError("pass one of kernel=, gaussian= and blind=")
        if self.blind is None and self.save_kernel is not None:
            raise ValueError("save_kernel= writes the kernel that blind= finds; pass that too, or drop it")
        if self.blind is not None and self.volume:
            raise ValueError("blind= finds the blur of 2-D pictures; drop volume=True")


@dataclass(frozen=True, kw_only=True)
class InpaintOptions(PictureOptions):
    """The options of `torchpdhg inpaint`."""

    mask: Path = file("an image that is white where pixels are known", required=True)


COMMANDS = [
    Command("denoise", "remove noise", DenoiseOptions),
    Command("deblur", "undo a blur", DeblurOptions),
    Command("inpaint", "fill in missing pixels", InpaintOptions),
]

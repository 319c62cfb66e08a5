"""A small cone-beam scan in Nikon's format."""

import numpy as np
import tifffile
import torch

from tests.support.sinograms import turn
from tests.support.volumes import balls, chords, voxels

BALLS = balls() * torch.tensor([1, 1, 1, 1, 0.5])
# Voxels of 0.1 mm.
TRUTH, ANGLES = voxels(BALLS, 32), turn(72, 360)
BEAM = {"detector_shape": (32, 40), "source_distance": 8.0, "detector_distance": 24.0, "detector_pixel": 0.4}
ENTRIES = {
    **{"Name": "part", "SrcToObject": 8, "SrcToDetector": 32, "DetectorPixelsX": 40, "DetectorPixelsY": 32},
    **{"DetectorPixelSizeX": 0.4, "DetectorPixelSizeY": 0.4, "DetectorOffsetY": 0, "WhiteLevel": 60000},
    **{"Projections": 72, "InitialAngle": 0, "AngularStep": 5, "Units": "mm"},
}


def gathered(angles, centre=19.5, tilt=0.0):
    """A pixel gathers the rays over its area."""
    fine = {"detector_shape": (96, 120), "detector_pixel": 0.4 / 3, "centre": 3 * centre + 1, "tilt": (tilt, 0, 0)}
    return torch.nn.functional.avg_pool2d(chords(BALLS, 1.6, angles, **BEAM | fine), 3)


def nikon(folder, angles=-ANGLES, entries=None, integrals=None, centre=19.5, tilt=0.0):
    """The scanner repeats the first view at the end, and leaves a preview beside them."""
    integrals = gathered(angles, centre, tilt) if integrals is None else integrals
    counts = torch.poisson(60000 * torch.exp(-integrals)).numpy().astype(np.uint16)
    counts[:, 15, 12], counts[7, 20, 20] = 0, 65535
    folder.mkdir()
    for index, view in enumerate([*counts, counts[0]], 1):
        tifffile.imwrite(folder / f"part_{index:04d}.tif", view)
    tifffile.imwrite(folder / "part_preview.tif", counts[0, :5])
    lines = [
        "[XTekCT]",
        *(f"{key}={value}" for key, value in (ENTRIES | (entries or {})).items()),
        "[Xrays]",
        "XraykV=90",
    ]
    (folder / "part.xtekct").write_text("\n".join(lines), newline="\r\n")
    return folder / "part.xtekct"

"""A stack of CT slices beside ASTRA and svmbir, and the commands beside importing torch."""

import math
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import skimage.transform
import torch

import torchpdhg as pdhg
from benchmarks.common import least_count, noisy
from benchmarks.ratios.inverse import LEVEL
from benchmarks.ratios.rows import faster, peer, within

SLICES, SIZE, VIEWS = 16, 384, 150
ANGLES = torch.arange(VIEWS, dtype=torch.float64) * math.pi / VIEWS


def _beside_svmbir(svmbir, ours, truth, y, folder):
    """Its prior is another, so it gets its best sharpness and runs until its picture is as good, or its best."""

    def theirs(sharpness, count):
        options = {"sharpness": sharpness, "max_iterations": count, "stop_threshold": 0.0, "b_interslice": 0.0}
        options |= {"num_threads": torch.get_num_threads(), "svmbir_lib_path": folder, "verbose": 0}
        return torch.from_numpy(svmbir.recon(y.transpose(0, 1).numpy(), -ANGLES.numpy() - np.pi / 2, **options))

    def psnr(x):
        return float(-10 * (x.cpu() - truth).square().mean().log10())

    reached, sharpness = max((psnr(theirs(sharpness, 12)), sharpness) for sharpness in (1.0, 1.5, 2.0, 2.5, 3.0))
    level = min(own := psnr(ours().x), reached) - LEVEL
    count = least_count(lambda count: psnr(theirs(sharpness, count)) >= level, 3)
    beside = f"svmbir, sharpness {sharpness:g}, {count} iterations, to {level:.1f} dB"
    return faster(f"The same, at {own:.1f} dB", ours, beside, partial(theirs, sharpness, count), 1)


def rows(device):
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIZE, SIZE))
    truth = torch.stack([torch.from_numpy(skimage.transform.rotate(phantom, 11 * n)) for n in range(SLICES)]).float()
    y, found = noisy(pdhg.operators.Radon(ANGLES, SIZE)(truth), 0.5), []
    ours = partial(pdhg.reconstruct_ct, y.to(device), angles=ANGLES, tol=1e-3)
    if (astra := peer("astra")) is not None:
        beam, volume = astra.create_proj_geom("parallel", 1.0, SIZE, ANGLES.numpy()), astra.create_vol_geom(SIZE, SIZE)
        projector = astra.OpTomo(astra.create_projector("linear", beam, volume))
        theirs = "One back-projection of each by ASTRA", lambda: [projector.BP(each) for each in y.numpy()]
        direct = partial(pdhg.ct.filtered_back_projection, y.to(device), angles=ANGLES)
        found += [within("Filtered back-projection", direct, *theirs, 3), within("TV, tol=1e-3", ours, *theirs, 1)]
    if (svmbir := peer("svmbir")) is not None:
        with tempfile.TemporaryDirectory() as folder:
            found.append(_beside_svmbir(svmbir, ours, truth, y, folder))
    return found


def commands(data):
    def python(*words, status=0):
        assert subprocess.run([sys.executable, *map(str, words)], capture_output=True).returncode == status

    command, bare = partial(python, "-m", "torchpdhg"), ("Importing torch", partial(python, "-c", "import torch"), 1)
    found = [
        within("`torchpdhg --help`", partial(command, "--help"), *bare),
        within("An error in the flags", partial(command, "ct", "--no-such-flag", status=2), *bare),
    ]
    if (tooth := data / "ct/tooth.h5").exists():
        with tempfile.TemporaryDirectory() as folder:
            whole = partial(command, "ct", tooth, Path(folder) / "tooth.tif", "--overwrite")
            found.append(within("`torchpdhg ct` on the tooth's two slices", whole, *bare))
    return found

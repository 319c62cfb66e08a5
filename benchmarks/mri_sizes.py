"""The default MRI calls at real sizes beside BART, and the pipeline with many coils."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks import bart, mri_cases, scans
from benchmarks.common import table
from torchpdhg.operators import Sense

# The quickest settings that a coarse search found for BART to come within 0.1 dB of our picture, or of its own best.
TUNED = {
    "Volume": "-R T:7:0:0.0013 -u 0.01 -C 5 -i 23",
    "espirit_brain_8ch": "-R T:3:0:0.0017 -u 0.01 -C 5 -i 28",
    "pvdamp_brain_8ch": "-R T:3:0:0.0004 -u 0.003 -C 5 -i 28",
    "Radial": "-R T:3:0:0.0014 -u 0.015 -C 5 -i 32",
    "Cine": "-R T:3:0:0.001 -R T:1024:0:0.006 -u 0.03 -C 5 -i 30",
}


def run_bart(case, words):
    """Run `pics` on a case, and give the image in our layout. Spokes get the density weights that we use."""
    kspace, maps, points = case.kspace.numpy(), case.options["maps"].numpy(), case.options.get("trajectory")
    if points is None:
        kspace = kspace.T[:, :, None, :, *[None] * 6] if case.name == "Cine" else kspace.T
        kspace, maps = (each if each.ndim > 3 else each[:, :, None] for each in (kspace, maps.T))
        return bart.on_arrays(f"pics -w 1 {words}", kspace, maps).squeeze().T
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.hdr").write_text("# Dimensions\n1 {1} {0}\n".format(*points.shape))
        Path(folder, "p.cfl").write_bytes(case.density.numpy().astype(np.complex64).tobytes())
        arrays = (
            torch.cat([points, 0 * points[..., :1]], 2).numpy().T,
            kspace.T[None],
            maps.transpose(1, 2, 0)[:, :, None],
        )
        return bart.on_arrays(f"pics -w 1 {words} -p {folder}/p -t", *arrays).squeeze()


def measure(call, repeats):
    """The least wall time and processor time of some calls, with those of child processes, and the result."""

    def read():
        return np.array([time.perf_counter(), time.process_time() + sum(os.times()[2:4])])

    times = []
    for _ in range(repeats):
        start, result = read(), call()
        times.append(read() - start)
    return np.min(times, 0), result


def show(times):
    return "{:.2f} ({:.2f})".format(*times)


def list_cases(options):
    yield mri_cases.volume(options.data)
    for scan in scans.cases(options):
        arguments = {"mask": scan.mask, "maps": scan.maps}
        yield mri_cases.Case(scan.name, pdhg.reconstruct_mri, scan.kspace, arguments, scan.reference)
    yield mri_cases.radial(options.data)
    yield mri_cases.cine(options.data)


def beside_bart(case):
    ours, solution = measure(case.reconstruct, 3)
    row = [case.name, int(solution.iterations), f"{case.psnr(solution.x):.2f}", show(ours)]
    if not bart.installed():
        return row
    theirs, image = measure(partial(run_bart, case, TUNED[case.name]), 1 if ours[1] > 0.5 else 3)
    return [*row, f"{case.psnr(image):.2f}", show(theirs), show(theirs / ours)]


def with_many_coils(folder):
    image = mri_cases.read_volume(folder / mri_cases.VOLUME, (48, 256, 256))[None, 24:25]
    mask, times = pdhg.mri.sampling_mask((256, 256), 4, "grappa", centre=24), []
    for coils in (8, 80):
        kspace = mask * mri_cases.add_noise(Sense(pdhg.mri.simulate_coils((256, 256), coils))(image)[0], 0.01)
        times.append(measure(partial(pdhg.pipelines.mri, kspace), 2)[0])
    return [*map(show, times), show(times[1] / times[0])]


@torch.no_grad()
def run(options):
    options = type(options)(**{**vars(options), "device": "cpu"})
    header = ["Case", "Iterations", "Our dB", "Our seconds", "BART's dB", "BART's seconds", "Times as fast"]
    table("Default TV calls; wall time, and processor time in brackets", header, map(beside_bart, list_cases(options)))
    table("The pipeline on one slice, in seconds", ["8 coils", "80 coils", "Ratio"], [with_many_coils(options.data)])

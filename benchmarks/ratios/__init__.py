"""The speed of each main problem, as a ratio to a peer or to the work that it cannot avoid."""

import os
import subprocess
import sys

import torch

from benchmarks.common import table
from benchmarks.ratios import images, inverse, parts, signals, stacks
from benchmarks.ratios.rows import HEADER

AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}


def streaming(device):
    table(f"2-D TV with {torch.backends.cpu.get_cpu_capability()}", HEADER, images.streaming(device))


def run(options):
    table("1-D TV", HEADER, signals.rows(options.device))
    streaming(options.device)
    if options.device == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512":
        code = "from benchmarks.ratios import streaming; streaming('cpu')"
        subprocess.run([sys.executable, "-c", code], env=os.environ | AVX2, check=True)
    table("2-D TV", HEADER, [*images.heavy(options.device), *images.gradients(options.device)])
    table("Deblurring, 256²", HEADER, inverse.deblurring(options.device))
    table("Other parts", HEADER, parts.rows(options.device))
    table(
        f"CT, {stacks.SLICES} slices of {stacks.SIZE}² from {stacks.VIEWS} views", HEADER, stacks.rows(options.device)
    )
    table("Commands", HEADER, stacks.commands(options.data))
    if options.data.is_dir():
        table("MRI", HEADER, inverse.mri(options))

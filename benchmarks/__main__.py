import argparse
import importlib
import os
import platform
from pathlib import Path

import torch

ON_REAL_DATA = (
    "lp",
    "lp_hard",
    "mri",
    "mri_sizes",
    "non_cartesian",
    "quality",
    "corrections",
    "models",
    "camera_noise",
    "blind",
    "priors",
    "uncertainty",
    "learned_mri",
    "baselines",
    "own_data",
    "recipes",
    "sampling",
    "weight_maps",
)
SUITES = (
    "ratios",
    "denoising",
    "kernels",
    "layers",
    "gradients",
    "networks",
    "steps",
    "inverse",
    "spellings",
    "certificate",
    "certificate_large",
    "ct",
    "ellipses",
    "volumes",
    "cone_beam",
    "ranks",
    "own_parts",
    "nonlinear",
    "launches",
    *ON_REAL_DATA,
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Measure torchpdhg beside its peers.")
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default the first")
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="for the torch code")
parser.add_argument("--data", type=Path, default=os.environ.get("TORCHPDHG_DATA", "../shared/data"), help="real data")
parser.add_argument("--budget", type=float, default=90, help="processor seconds for each network of baselines")
parser.add_argument("--models", type=Path, default="runs/baselines", help="where baselines keeps its trained models")
options = parser.parse_args()
if not set(options.suites) <= set(SUITES):
    parser.error(f"the suites are {', '.join(SUITES)}")
if set(ON_REAL_DATA) & set(options.suites) and not options.data.is_dir():
    parser.error(f"{options.data} is not a folder of real data; see docs/benchmarks.md")
print(f"{platform.machine()}, {torch.get_num_threads()} threads, device {options.device}, torch {torch.__version__}")
for suite in options.suites or SUITES[:1]:
    importlib.import_module(f"benchmarks.{suite}").run(options)

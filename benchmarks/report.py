"""Run the device tests and the benchmarks, and write all that they print into one file for a bug report."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

import torchpdhg

TESTS = ["tests/test_cuda.py", "tests/test_devices.py", "tests/test_kernels.py"]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    options = parser.parse_args(arguments)
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA device; check the driver, or pass --device")
    parts = {
        "Environment": ["torch.utils.collect_env"],
        "Tests": ["pytest", "-q", "--tb=short", f"--device={options.device}", *TESTS],
        "Benchmarks": ["benchmarks", "ratios", f"--device={options.device}"],
    }
    failed = False
    with options.output.open("w", encoding="utf-8") as report:
        report.write(f"# torchpdhg {torchpdhg.__version__} on {options.device}\n")
        for title, command in parts.items():
            print(f"{title}…", flush=True)
            run = subprocess.run(
                [sys.executable, "-X", "utf8", "-m", *command],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
            )
            failed = failed or run.returncode != 0
            report.write(f"\n## {title}: exit status {run.returncode}\n\n```text\n{run.stdout}```\n")
            report.flush()
    print(f"Wrote {options.output}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())

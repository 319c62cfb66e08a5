"""The process in which `benchmarks.report` checks and times one case, or with no name describes the machine."""

import importlib
import importlib.metadata
import json
import math
import platform
import statistics
import sys
import time
import traceback
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch

import torchpdhg as pdhg

# A call is repeated for about so many seconds, and at most so often.
TIMING_SECONDS, MOST_REPEATS = 1.0, 50


def describe_machine(device):
    if device.type == "cuda" and not torch.cuda.is_available():
        raise RuntimeError("torch sees no CUDA device; check the driver, or pass --device")
    torch.ones(1, device=device).sum().item()
    facts = {"Device": device.type}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        facts["Device"] = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"
        facts["CUDA"] = torch.version.cuda
    facts |= {"Host": platform.platform(), "Threads of a case": torch.get_num_threads()}
    facts |= {"Python": platform.python_version(), "torchpdhg": pdhg.__version__, "torch": torch.__version__}
    for name in ("triton", "numba", "numpy", "cufinufft"):
        facts[name] = next((found.version for found in importlib.metadata.distributions(name=name)), "not installed")
    return facts


def time_call(call, device):
    """The seconds until the device has finished the call, and its answer."""
    wait = getattr(torch, device.type).synchronize
    arguments = [device] * (device.type == "cuda")
    wait(*arguments)
    start = time.perf_counter()
    answer = call()
    wait(*arguments)
    return time.perf_counter() - start, answer


def count_kernels(call, names, device):
    """How often one call runs each of these kernels, which are Triton's on CUDA and Numba's on the CPU."""
    if device.type not in ("cpu", "cuda"):
        return {}
    names = [name.split("/")[0 if device.type == "cuda" else -1] for name in names]
    counts = dict.fromkeys(names, 0)

    def count(name, kernel):
        def counted(*arguments, **options):
            counts[name] += 1
            return kernel(*arguments, **options)

        return counted

    with ExitStack() as patches:
        for name in names:
            file, function = name.split(".")
            module = importlib.import_module(f"torchpdhg.kernels.{device.type}.{file}")
            patches.enter_context(mock.patch.object(module, function, count(name, getattr(module, function))))
        call()
    return counts


def list_tensors(answer):
    return [own.detach() for own in (answer if isinstance(answer, (tuple, list)) else [answer])]


def measure_distance(answer, expected):
    """The largest relative distance of any tensor; infinite for another shape, or a value that is not finite."""
    if [own.shape for own in answer] != [own.shape for own in expected]:
        return math.inf
    distances = [float((ours.cpu() - theirs).norm() / theirs.norm()) for ours, theirs in zip(answer, expected)]
    return max(distances) if all(map(math.isfinite, distances)) else math.inf


def check(case, device, side, wait):
    """The result of one case. It calls `wait` before it times the warm calls."""

    def build(device):
        torch.manual_seed(0)
        return case.build(device, side)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call = build(device)
        cold, first = time_call(call, device)
    first = [own.clone() for own in list_tensors(first)]
    # The first call also runs each kernel to try it, so only a later one shows which are used.
    kernels, expected = count_kernels(call, case.kernels, device), list_tensors(build(torch.device("cpu"))())
    wait()
    times = []
    while len(times) < MOST_REPEATS and sum(times) < TIMING_SECONDS:
        seconds, last = time_call(call, device)
        times.append(seconds)
    error = max(measure_distance(answer, expected) for answer in (first, list_tensors(last)))
    said = {str(own.message): own.category for own in caught if not issubclass(own.category, DeprecationWarning)}
    faults = [f"wrong answer, {error:.1e} from the CPU's"] * (error > case.bound)
    faults += [f"the answer is not on {device}"] * any(own.device.type != device.type for own in first)
    faults += [f"fell back from {name}" for name, count in kernels.items() if not count]
    faults += [f"fell back: {words}" for words in said if "failed its check" in words]
    faults += ["did not converge"] * any(issubclass(kind, pdhg.ConvergenceWarning) for kind in said.values())
    figures = {"error": error, "bound": case.bound, "cold": cold, "warm": statistics.median(times)}
    return figures | {"faults": faults, "kernels": kernels, "warnings": [words[:200] for words in said]}


def main(module, name, device, side, folder):
    def wait():
        (Path(folder) / "checked").touch()
        sys.stdin.readline()

    try:
        cases, device = importlib.import_module(module).CASES, torch.device(device)
        if name:
            result = check(cases[name], device, int(side), wait)
        else:
            result = {"faults": [], "facts": describe_machine(device), "cases": list(cases)}
    except Exception as error:
        traceback.print_exc()
        result = {"faults": [f"raised {type(error).__name__}: {str(error)[:200]}"]}
    (Path(folder) / "result.json").write_text(json.dumps(result), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])

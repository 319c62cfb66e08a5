"""Check the main calls on a device against the CPU's answers, time them, and write a report.

Each case runs in a process of its own, with a time limit and empty kernel caches. The exit status is 1 if any fails.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# So many cases compile at once. With more, their contexts would crowd a small card.
MOST_JOBS = 8
# The lines of a failed case's output that the report keeps.
TAIL = 40


class Child:
    """The process of one case. After its checks it waits, to time the warm calls with the machine to itself."""

    def __init__(self, name, options, scratch):
        self.name, self.limit, self.left = name, options.limit, options.limit
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        threads = str(max(count_cores() // options.jobs, 1))
        environment = {"OMP_NUM_THREADS": threads, "NUMBA_NUM_THREADS": threads, **os.environ}
        environment |= {f"{tool}_CACHE_DIR": str(self.folder / tool) for tool in ("NUMBA", "TRITON")}
        arguments = [options.module, name, options.device, str(options.side), str(self.folder)]
        with (self.folder / "output.txt").open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-X", "utf8", "-X", "faulthandler", "-m", "benchmarks.report_child", *arguments],
                cwd=ROOT,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
            )
        self.started = time.monotonic()

    def is_waiting(self):
        return (self.folder / "checked").exists()

    def is_over(self):
        return self.process.poll() is not None or time.monotonic() > self.started + self.left

    def finish(self):
        """Let it go on to its end, or to that of its time, and give its result."""
        try:
            self.process.communicate(b"\n", max(self.left, 0))
            code = self.process.returncode
            fault = f"crashed with {signal.Signals(-code).name}" if code < 0 else f"crashed with exit status {code}"
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
            code, fault = None, f"timed out after {self.limit:g} s"
        path = self.folder / "result.json"
        result = json.loads(path.read_text("utf-8")) if code == 0 and path.exists() else {"faults": [fault]}
        lines = (self.folder / "output.txt").read_text("utf-8", "replace").splitlines()
        return result | {"output": "\n".join(lines[-TAIL:])}


def count_cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_together(names, options, scratch):
    """Yield each case's name and result as it ends. They compile side by side, and are then timed one after another."""
    children, waiting = [], []
    try:
        children.extend(Child(name, options, scratch) for name in names)
        busy = list(children)
        while busy:
            time.sleep(0.05)
            for child in [child for child in busy if child.is_waiting() or child.is_over()]:
                busy.remove(child)
                child.left -= time.monotonic() - child.started
                if child.is_waiting():
                    waiting.append(child)
                else:
                    yield child.name, child.finish()
        for child in waiting:
            yield child.name, child.finish()
    finally:
        for child in children:
            child.process.kill()


def format_row(name, result):
    if result is None:
        return f"| {name} | not run | | | | | |"
    verdict = "FAILED: " + "; ".join(result["faults"]) if result["faults"] else "passed"
    error = f"{result['error']:.1e} (at most {result['bound']:g})" if "error" in result else ""
    cold = f"{result['cold']:.2f}" if "cold" in result else ""
    warm = f"{1e3 * result['warm']:.1f}" if "warm" in result else ""
    kernels = ", ".join(f"{kernel} ×{count}" for kernel, count in result.get("kernels", {}).items())
    cells = [name, verdict, error, cold, warm, kernels, "; ".join(result.get("warnings", []))]
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"


def format_report(device, facts, results, seconds):
    failed = {name: result for name, result in results.items() if result and result["faults"]}
    ended = sum(result is not None for result in results.values())
    lines = [f"# torchpdhg on {device}", "", *(f"- {name}: {value}" for name, value in facts.items()), ""]
    lines += [f"{ended - len(failed)} of {len(results)} cases passed and {len(failed)} failed, in {seconds:.0f} s.", ""]
    lines += ["| Case | Result | Distance from the CPU's answer | Cold, s | Warm, ms | Kernels in a call | Warnings |"]
    lines += ["| --- " * 7 + "|", *(format_row(name, result) for name, result in results.items())]
    for name, result in failed.items():
        lines += ["", f"## {name}", "", *(f"    {line}" for line in (result["output"] or "No output.").splitlines())]
    return "\n".join(lines) + "\n"


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    cores = count_cores()
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--limit", type=float, default=170, help="seconds for each case (default: %(default)s)")
    parser.add_argument("--side", type=int, default=256, help="of most pictures (default: %(default)s)")
    parser.add_argument("--jobs", type=int, default=min(max(cores // 2, 2), cores, MOST_JOBS), help="cases at once")
    parser.add_argument("--module", default="benchmarks.report_cases", help="which holds the CASES")
    options = parser.parse_args(arguments)
    if options.jobs < 1 or options.side < 32 or not options.limit > 0:
        parser.error("--jobs and --limit must be positive, and --side at least 32")
    return parser, options


def main(arguments=None):
    (parser, options), start = parse(arguments), time.monotonic()
    facts, results = {}, {}

    def write():
        options.output.write_text(format_report(options.device, facts, results, time.monotonic() - start), "utf-8")

    def record(name, result):
        results[name] = result
        write()
        print(f"{name}: {'FAILED: ' + '; '.join(result['faults']) if result['faults'] else 'passed'}", flush=True)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # Even this is asked in a child, since a faulty driver can hang or end the process that opens it.
        machine = Child("", options, scratch).finish()
        if machine["faults"]:
            record("machine", machine)
        elif unknown := set(options.cases) - set(machine["cases"]):
            parser.error(f"no case is named {', '.join(sorted(unknown))}; they are {', '.join(machine['cases'])}")
        else:
            facts |= machine["facts"]
            results |= dict.fromkeys(names := list(dict.fromkeys(options.cases or machine["cases"])))
            write()
            for first in range(0, len(names), options.jobs):
                for name, result in run_together(names[first : first + options.jobs], options, scratch):
                    record(name, result)
    print(f"Wrote {options.output}")
    return int(any(result["faults"] for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())

"""The seeded sweep at thousands of unknowns against HiGHS and Clarabel, with and without the sparse factors."""

import warnings

from benchmarks.certificate import HEADER, in_processes, row
from benchmarks.common import table
from tests.support import large_sweep, sweep

# The count of problems at each size.
SIZES = {2_000: 128, 6_000: 48, 20_000: 28}


def both_ways(task):
    size, seed = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        known = sweep.reference(*large_sweep.build(seed, size)[::2])
    default = large_sweep.check(seed, size, known)
    return default, large_sweep.check(seed, size, known, factorised=False) if default.polished else default


def run(options):
    tasks = [(size, seed) for size, count in SIZES.items() for seed in range(count)]
    report(tasks, in_processes(both_ways, tasks, 1))


def report(tasks, results):
    for way, title in enumerate(["Default calls", "With no sparse factors"]):
        chosen = [pair[way] for pair in results]
        rows = [
            row(f"{size:,}", [r for r, task in zip(chosen, tasks, strict=True) if task[0] == size]) for size in SIZES
        ]
        table(title, ["Unknowns", *HEADER], [*rows, row("All", chosen)])
        print(*(result for result in chosen if result.fault or result.status != result.expected), sep="\n")

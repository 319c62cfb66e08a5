"""The seeded sweep of awkward small problems against CVXPY and HiGHS."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch

from benchmarks.common import table
from tests.support import sweep

SEEDS = 2048
HEADER = ["Problems", "Converged, float64", "float32", "Of those, proven", "Worst error", "Diagnosed", "Faults"]


def row(name, results):
    def share(chosen, good):
        return f"{100 * sum(map(good, chosen)) / len(chosen):.1f}%" if chosen else ""

    solvable = [result for result in results if result.expected == "optimal"]
    converged = [result for result in solvable if result.status == "optimal"]
    return [
        name,
        len(results),
        *(share([r for r in solvable if r.double == d], lambda r: r.status == "optimal") for d in (True, False)),
        share(converged, lambda r: r.certified),
        f"{max(r.error for r in converged):.1e}" if converged else "",
        share([r for r in results if r.expected != "optimal"], lambda r: r.status == r.expected),
        sum(bool(result.fault) for result in results),
    ]


def report(results):
    families = dict.fromkeys(result.family for result in results)
    rows = [row(family, [result for result in results if result.family == family]) for family in families]
    table("Default calls", ["Family", *HEADER], [*rows, row("All", results)])
    for result in results:
        if result.fault:
            print(result)


def in_processes(call, tasks, chunk):
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return list(pool.map(call, tasks, chunksize=chunk))


def run(options):
    report(in_processes(sweep.check, range(SEEDS), 8))

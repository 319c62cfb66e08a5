"""Default calls on programmes that PDHG alone is slow to finish, beside HiGHS: a metabolic network, and `perold`."""

from functools import partial
from time import process_time

import numpy as np

from benchmarks.common import milliseconds, table
from benchmarks.lp import Programme
from torchpdhg.core.scalars import MAX_ITER

KNOCKOUTS = 10


def measure(problem):
    """Our best processor time of three, HiGHS's, and our error. Each solver takes one thread for one programme."""
    times, results = np.zeros((3, 2)), {}
    for turn in range(3):
        for side, call in enumerate([partial(problem.ours, MAX_ITER), problem.highs]):
            start = process_time()
            results[side] = call()
            times[turn, side] = process_time() - start
    solution, best = results.values()
    assert solution.status == ("optimal" if best.success else "infeasible",)
    # Growth can be zero.
    error = abs(float(solution.objective) - best.fun) / (1 + abs(best.fun)) if best.success else 0.0
    return *times.min(0), error


def knock_out(network):
    """The network without one of the reactions that it uses, for each of a few."""
    used = np.flatnonzero(abs(network.highs().x) > 1e-9)
    for reaction in np.random.default_rng(1).choice(used, KNOCKOUTS, replace=False):
        kept = np.arange(len(network.cost)) != reaction
        yield network._replace(bounds=tuple(bound * kept for bound in network.bounds))


def run(options):
    network, perold = (Programme.of(np.load(options.data / "lp" / f"{name}.npz")) for name in ("iJO1366", "perold"))
    cases = {"`iJO1366`": [network], f"The same, {KNOCKOUTS} knockouts": knock_out(network), "`perold`": [perold]}
    rows = []
    for name, problems in cases.items():
        ours, highs, errors = np.array([measure(problem) for problem in problems]).T
        times = milliseconds(np.median(ours)), milliseconds(np.median(highs))
        rows.append([name, *times, f"{(ours / highs).max():.1f}×", f"{errors.max():.0e}"])
    table("Default calls", ["Programme", "Ours", "HiGHS", "Worst ratio", "Worst error"], rows)

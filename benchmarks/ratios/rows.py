"""Rows of the table, and peers that may be missing."""

import importlib

from benchmarks.common import milliseconds, seconds, side_by_side

HEADER = ["Case", "Ours", "Beside", "Theirs", "Ratio"]


def peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"({name} is not installed, so its rows are left out)")
        return None


def within(case, ours, beside, theirs, turns=5):
    """Our time over theirs."""
    a, b = side_by_side([ours, theirs], turns)
    return [case, milliseconds(a), beside, milliseconds(b), f"{a / b:.3g}× as long"]


def faster(case, ours, beside, theirs, turns=3):
    """Their time over ours."""
    a, b = side_by_side([ours, theirs], turns)
    return [case, milliseconds(a), beside, milliseconds(b), f"{b / a:.3g}× as fast"]


def to_their_objective(ours, lowest, level, beside, theirs):
    """A peer took `theirs` seconds to reach `level`. Our whole call gets that error as its tolerance, or less."""
    tol = error = level / lowest - 1
    while (solution := ours(tol=tol)).objective > level:
        tol /= 2
    own, case = seconds(lambda: ours(tol=tol), 3), f"TV to {error:.0e}, in {int(solution.iterations)} iterations"
    return [case, milliseconds(own), beside, milliseconds(theirs), f"{theirs / own:.3g}× as fast"]

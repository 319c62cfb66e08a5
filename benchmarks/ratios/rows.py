"""Rows of the table, and peers that may be missing."""

import importlib

from benchmarks.common import milliseconds, seconds, side_by_side


def peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"({name} is not installed, so its rows are left out)")
        return None


def within(case, ours, beside, theirs, aim, turns=5):
    """Our time over theirs, which should be at most `aim`."""
    a, b = side_by_side([ours, theirs], turns)
    return [case, milliseconds(a), beside, milliseconds(b), f"{a / b:.3g}× as long", f"≤ {aim}" if aim else ""]


def faster(case, ours, beside, theirs, aim, turns=3):
    """Their time over ours, which should be at least `aim`."""
    a, b = side_by_side([ours, theirs], turns)
    return [case, milliseconds(a), beside, milliseconds(b), f"{b / a:.3g}× as fast", f"≥ {aim}" if aim else ""]


def to_their_objective(ours, values, level, beside, theirs, aim):
    """A peer took `theirs` seconds to reach `level`. `values` is the `trace` of our call, which gets as far."""
    count = next(count for count, value in values.items() if value <= level)
    own, case = (
        seconds(lambda: ours(max_iter=count), 3),
        f"TV to {level / min(values.values()) - 1:.0e}, in {count} iterations",
    )
    return [case, milliseconds(own), beside, milliseconds(theirs), f"{theirs / own:.3g}× as fast", f"≥ {aim}"]

"""The constants of restarted PDHG and of its tests, which the compiled kernel and the torch path share."""

# Restart when the error has fallen to SUFFICIENT; or to NECESSARY and is rising; or the run is this share
# of all iterations (Applegate et al. 2021).
SUFFICIENT, NECESSARY, LONGEST_SHARE = 0.2, 0.8, 0.36
# A programme looks at its error this many iterations apart.
PERIOD = 40
SAFETY = 0.998
# At a restart the primal weight goes this share of the way to the ratio of the distances travelled, in logarithms. If
# one side has not moved, the ratio counts as this factor away.
WEIGHT_TRUST, RESTING_FACTOR = 0.7, 10.0
# An entry has not moved if each iteration took it this share of its terms at most. The weight would follow rounding.
ROUNDED = 1e-15
# An entry's gain becomes gain^MEMORY·(1 + distance/(USUAL·the root mean square of the distances))^GAIN_TRUST.
MEMORY, GAIN_TRUST, USUAL = 0.6, 0.8, 0.3
# From this iteration on, the gains stay as they are after a run that moved a side by this share of its length. The
# iterates may be running off, and their direction depends on the gains.
RUNNING_FROM, RUNNING_SHARE = 200, 0.4
# What the terms of an empty row or column sum to, relative to the inverse of its scale. Its step is then long.
EMPTY = 1e-9

# A row or a column whose terms all vanish is judged beside this share of a typical one.
FLOOR = 1e-3
# Rows are met to this share of the tolerance.
ROW_SHARE = 0.01
# A ray rules out any solution within this many times the size of the iterates.
REACH = 1000
RAY_ACCURACY = 1e-8


def dual_tolerance(tol: float, curved: bool) -> float:
    """How nearly each column's terms must cancel where no gap proves an answer.

    A residual of r can hide an error in the objective of (r/s)², or with no curvature of r/s, behind a relative
    singular value s. So it is held far below the tolerance.
    """
    return max(tol * min(tol, 1.0) ** (1.0 if curved else 0.5), min(tol, 1e-11))

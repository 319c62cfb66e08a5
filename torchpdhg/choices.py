"""The words and limits that the library shares with the command line, which reads them without importing torch."""

MAX_ITER = 20_000
REGULARIZER_NAMES = ("tv", "tv_aniso", "huber", "tgv", "wavelet", "ti_wavelet", "tv_wavelet")

MASK_KINDS = ("equispaced", "random", "variable_density", "poisson")
SHIFTS = ("auto", "none", "kspace", "image", "both")
MRI_CORRECTIONS = ("delays", "width", "streaks")

ANGLE_UNITS, CT_VALUES = ("degrees", "radians"), ("counts", "integrals")
ROTATION_AXES = ("vertical", "horizontal")
CT_FIDELITIES = ("l2", "weighted", "poisson", "l1")
CT_CORRECTIONS = ("zingers", "dead", "stripes", "fading", "lean", "direction", "cone")

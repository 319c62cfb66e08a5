"""What is estimated from measurements: their noise, a Wiener fit to them, and the weight of a regularizer."""

# The names below are the package's interface.
# ruff: noqa: F401
from torchpdhg.estimation.counts import CountScale, PoissonGaussian, apply_anscombe, fit_noise_model, invert_anscombe
from torchpdhg.estimation.noise import (
    check_noise,
    compute_mean_count,
    describe_noise,
    estimate_count_noise,
    estimate_level,
    estimate_noise,
    estimate_row_noise,
    measure_spread,
    round_to_spread,
)
from torchpdhg.estimation.record import Noise
from torchpdhg.estimation.weights import (
    allow_for_blocks,
    allow_for_kernel_error,
    compare_with_tv,
    compute_dark_shift,
    compute_impulse_weight,
    compute_stack_weight,
    compute_tv_weight,
    find_noisy_parts,
    fit_roughly,
    minimise_risk,
)
from torchpdhg.estimation.whitening import adapt_to_grey, compute_white_level
from torchpdhg.estimation.wiener import Measured, WienerFit, fit_wiener

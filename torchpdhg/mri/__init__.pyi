from .coils import compress_coils, prewhiten, root_sum_of_squares, simulate_coils
from .maps import choose_maps, estimate_maps
from .sampling import bin_frames, density_compensation, radial_trajectory, sampling_mask, spiral_trajectory
from .spokes import correct_delays, estimate_delays, field_of_view_needed, streak_weights

__all__ = [
    "bin_frames",
    "choose_maps",
    "compress_coils",
    "correct_delays",
    "density_compensation",
    "estimate_delays",
    "estimate_maps",
    "field_of_view_needed",
    "prewhiten",
    "radial_trajectory",
    "root_sum_of_squares",
    "sampling_mask",
    "simulate_coils",
    "spiral_trajectory",
    "streak_weights",
]

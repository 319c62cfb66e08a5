"""Tools round an MRI reconstruction. k-space is complex, centred and shaped (…, coils, H, W)."""

from torchpdhg.mri.coils import compress_coils, prewhiten, root_sum_of_squares, simulate_coils
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.mri.masks import sampling_mask
from torchpdhg.mri.trajectories import bin_frames, density_compensation, radial_trajectory, spiral_trajectory

__all__ = [
    "bin_frames",
    "compress_coils",
    "density_compensation",
    "estimate_maps",
    "prewhiten",
    "radial_trajectory",
    "root_sum_of_squares",
    "sampling_mask",
    "simulate_coils",
    "spiral_trajectory",
]

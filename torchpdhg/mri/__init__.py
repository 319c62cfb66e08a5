"""Tools round an MRI reconstruction. k-space is complex, centred and shaped (…, coils, H, W)."""

from torchpdhg.mri.coils import compress_coils, prewhiten, root_sum_of_squares, simulate_coils
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.mri.masks import sampling_mask

__all__ = [
    "compress_coils",
    "estimate_maps",
    "prewhiten",
    "root_sum_of_squares",
    "sampling_mask",
    "simulate_coils",
]

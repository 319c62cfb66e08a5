"""Reading series."""

from torchpdhg.training.mri_files import read_series as read_series

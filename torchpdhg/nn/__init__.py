"""Solver layers and unrolled networks. Every module here returns tensors."""

from torchpdhg.imaging.networks import ColourDenoiser, Deblurrer, Denoiser, TVLayer
from torchpdhg.mri.networks import DynamicMRIReconstructor, MRIReconstructor
from torchpdhg.networks.cnn import CNN
from torchpdhg.networks.layers import SolverLayer
from torchpdhg.networks.learned_primal_dual import LearnedPrimalDual
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.networks.unrolled import UnrolledPDHG
from torchpdhg.problems.learned_regularizer import LearnedRegularizer

__all__ = [
    "CNN",
    "ColourDenoiser",
    "Deblurrer",
    "Denoiser",
    "DynamicMRIReconstructor",
    "LearnedPrimalDual",
    "LearnedRegularizer",
    "MRIReconstructor",
    "Reconstructor",
    "SolverLayer",
    "TVLayer",
    "UnrolledPDHG",
]

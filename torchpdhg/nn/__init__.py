"""Solver layers and unrolled networks. Every module here returns tensors."""

from torchpdhg.ct.networks import CTReconstructor
from torchpdhg.imaging.networks import ColourDenoiser, Deblurrer, Denoiser, TVLayer
from torchpdhg.mri.learned_sampling import LearnedMask, LearnedTrajectory
from torchpdhg.mri.networks import DynamicMRIReconstructor, MRIReconstructor
from torchpdhg.mri.varnet import VarNet
from torchpdhg.networks.cnn import CNN
from torchpdhg.networks.layers import SolverLayer
from torchpdhg.networks.learned_primal_dual import LearnedPrimalDual
from torchpdhg.networks.modl import MoDL
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.networks.unet import UNet
from torchpdhg.networks.unrolled import UnrolledPDHG
from torchpdhg.problems.learned_regularizer import LearnedRegularizer

__all__ = [
    "CNN",
    "CTReconstructor",
    "ColourDenoiser",
    "Deblurrer",
    "Denoiser",
    "DynamicMRIReconstructor",
    "LearnedMask",
    "LearnedPrimalDual",
    "LearnedRegularizer",
    "LearnedTrajectory",
    "MRIReconstructor",
    "MoDL",
    "Reconstructor",
    "SolverLayer",
    "TVLayer",
    "UNet",
    "UnrolledPDHG",
    "VarNet",
]

"""Linear operators on batches. The first axis of every tensor is the batch."""

from torchpdhg.operators.base import LinearOperator, Traits
from torchpdhg.operators.block import Block, Stack
from torchpdhg.operators.cone_beam import ConeBeam
from torchpdhg.operators.convolution import Convolution, FilterBank
from torchpdhg.operators.custom import Custom, Foreign, check_adjoint
from torchpdhg.operators.elementary import Crop, Diagonal, Downsample, Identity, Mask, Reshape
from torchpdhg.operators.fourier import FFT
from torchpdhg.operators.gradient import Gradient, SecondDifference, SymmetrisedGradient
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.nonlinear import Nonlinear
from torchpdhg.operators.nufft import NUFFT
from torchpdhg.operators.radon import Radon
from torchpdhg.operators.sense import Coils, Sense
from torchpdhg.operators.wavelet import StationaryWavelet, Wavelet

__all__ = [
    "FFT",
    "NUFFT",
    "Block",
    "Coils",
    "ConeBeam",
    "Convolution",
    "Crop",
    "Custom",
    "Diagonal",
    "Downsample",
    "FilterBank",
    "Foreign",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Nonlinear",
    "Radon",
    "Reshape",
    "SecondDifference",
    "Sense",
    "Stack",
    "StationaryWavelet",
    "SymmetrisedGradient",
    "Traits",
    "Wavelet",
    "check_adjoint",
]

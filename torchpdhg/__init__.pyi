from . import ct, functions, io, mri, nn, operators, pipelines, solvers
from .ct.problem import reconstruct_cone_beam, reconstruct_ct
from .estimation.noise import estimate_noise
from .estimation.record import Noise
from .imaging.deblurring import deblur
from .imaging.denoising import denoise, inpaint
from .model_files import load, save
from .mri.dynamic import reconstruct_dynamic_mri
from .mri.maps import estimate_maps
from .mri.problem import reconstruct_mri
from .networks.export import export_onnx
from .problems.plug_and_play import PlugAndPlay
from .problems.prepared import prepare
from .problems.regression import fused_lasso, lasso
from .problems.restoration import reconstruct
from .solvers.solution import ConvergenceWarning, Solution
from .solvers.solve import solve

__version__: str
__all__ = [
    "ConvergenceWarning",
    "Noise",
    "PlugAndPlay",
    "Solution",
    "ct",
    "deblur",
    "denoise",
    "estimate_maps",
    "estimate_noise",
    "export_onnx",
    "functions",
    "fused_lasso",
    "inpaint",
    "io",
    "lasso",
    "load",
    "mri",
    "nn",
    "operators",
    "pipelines",
    "prepare",
    "reconstruct",
    "reconstruct_cone_beam",
    "reconstruct_ct",
    "reconstruct_dynamic_mri",
    "reconstruct_mri",
    "save",
    "solve",
    "solvers",
]

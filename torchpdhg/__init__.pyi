from . import ct, functions, io, metrics, mri, nn, operators, pipelines, solvers
from .ct.problem import reconstruct_cone_beam, reconstruct_ct
from .estimation.noise import estimate_noise
from .estimation.record import Noise
from .evaluation.run import evaluate
from .evaluation.tables import Evaluation
from .imaging.blind import estimate_kernel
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
    "Evaluation",
    "Noise",
    "PlugAndPlay",
    "Solution",
    "ct",
    "deblur",
    "denoise",
    "estimate_kernel",
    "estimate_maps",
    "estimate_noise",
    "evaluate",
    "export_onnx",
    "functions",
    "fused_lasso",
    "inpaint",
    "io",
    "lasso",
    "load",
    "metrics",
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

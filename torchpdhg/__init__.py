"""Primal-dual solvers and unrolled networks for PyTorch."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from torchpdhg.version import __version__ as __version__

if TYPE_CHECKING:
    from torchpdhg import ct, functions, io, mri, nn, operators, pipelines, solvers
    from torchpdhg.io.models import load, save
    from torchpdhg.mri import estimate_maps
    from torchpdhg.nn.export import export_onnx
    from torchpdhg.priors.plug_and_play import PlugAndPlay
    from torchpdhg.problems.cone_beam import reconstruct_cone_beam
    from torchpdhg.problems.ct import reconstruct_ct
    from torchpdhg.problems.deblurring import deblur
    from torchpdhg.problems.dynamic import reconstruct_dynamic_mri
    from torchpdhg.problems.imaging import denoise, inpaint
    from torchpdhg.problems.mri import reconstruct_mri
    from torchpdhg.problems.reconstruction import reconstruct
    from torchpdhg.problems.regression import fused_lasso, lasso
    from torchpdhg.solvers.solution import ConvergenceWarning, Solution
    from torchpdhg.solvers.solve import solve

__all__ = [
    "ConvergenceWarning",
    "PlugAndPlay",
    "Solution",
    "ct",
    "deblur",
    "denoise",
    "estimate_maps",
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
    "reconstruct",
    "reconstruct_cone_beam",
    "reconstruct_ct",
    "reconstruct_dynamic_mri",
    "reconstruct_mri",
    "save",
    "solve",
    "solvers",
]

# Where each name is defined. The others are subpackages.
_MODULES = {
    **dict.fromkeys(("ConvergenceWarning", "Solution"), "solvers.solution"),
    **dict.fromkeys(("denoise", "inpaint"), "problems.imaging"),
    **dict.fromkeys(("fused_lasso", "lasso"), "problems.regression"),
    **dict.fromkeys(("load", "save"), "io.models"),
    "PlugAndPlay": "priors.plug_and_play",
    "deblur": "problems.deblurring",
    "estimate_maps": "mri",
    "export_onnx": "nn.export",
    "reconstruct": "problems.reconstruction",
    "reconstruct_cone_beam": "problems.cone_beam",
    "reconstruct_ct": "problems.ct",
    "reconstruct_dynamic_mri": "problems.dynamic",
    "reconstruct_mri": "problems.mri",
    "solve": "solvers.solve",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"torchpdhg.{_MODULES.get(name, name)}")
    return globals().setdefault(name, getattr(module, name) if name in _MODULES else module)


def _is_the_command() -> bool:
    """Whether Python was started as `torchpdhg` or with `-m torchpdhg`, which may need only to print its help."""
    words = sys.orig_argv[-len(sys.argv) :]
    return bool(words) and os.path.basename(words[0]).removesuffix(".exe") == __name__


# A saved program or pickle may need the operators that these register. The pipelines load image libraries, so wait.
if not _is_the_command():
    for _name in __all__:
        if _name != "pipelines":
            __getattr__(_name)

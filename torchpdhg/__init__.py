"""Primal-dual solvers and unrolled networks for PyTorch."""

import os
import sys

import lazy_loader

from torchpdhg.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _is_the_command() -> bool:
    """Whether Python was started as `torchpdhg` or with `-m torchpdhg`, which may need only to print its help."""
    words = sys.orig_argv[-len(sys.argv) :]
    return bool(words) and os.path.basename(words[0]).removesuffix(".exe") == __name__


# `torch.export.load` needs the operators that the library registers. Image libraries and SciPy can wait.
if not _is_the_command():
    for _name in __all__:
        if _name not in ("estimate_kernel", "evaluate", "io", "pipelines"):
            __getattr__(_name)

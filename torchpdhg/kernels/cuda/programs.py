"""Launching a Triton program."""

from contextlib import nullcontext
from typing import Any

import torch

# Keywords for Triton's compiler, which are no arguments of a program.
OPTIONS = ("num_warps", "num_stages", "maxnreg", "enable_fp_fusion")


def launch_program(program: Any, count: int, like: torch.Tensor, /, *arguments: Any, **named: Any) -> None:
    """Launch a Triton kernel on a grid of `count` blocks, passing only the keyword arguments that it accepts.

    It runs on the device of `like`.
    """
    names = *program.arg_names[len(arguments) :], *(name for name in OPTIONS if name in named)
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        program[(count,)](*arguments, **{name: named[name] for name in names})


def view_as_real(x: torch.Tensor) -> torch.Tensor:
    """Make a tensor contiguous and real, with the two parts of a complex entry side by side."""
    x = x.detach().resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(x) if x.is_complex() else x

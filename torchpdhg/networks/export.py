"""Exporting models to ONNX."""

import copy
import os
import warnings
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import import_extra
from torchpdhg.imaging.networks import ColourDenoiser, Denoiser
from torchpdhg.mri.networks import MRIReconstructor
from torchpdhg.storage.reading import capture_logs
from torchpdhg.storage.writing import open_atomically

# The oldest release whose exporter these graphs have been tested with.
OLDEST_TORCH = "2.14"


class _Denoising(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        return self.model(y, sigma.reshape(-1, *[1] * (y.ndim - 1)))


class _Reconstructing(_Denoising):
    def forward(self, kspace: Tensor, mask: Tensor, maps: Tensor) -> Tensor:  # type: ignore[override]
        return torch.view_as_real(self.model(torch.view_as_complex(kspace), mask, torch.view_as_complex(maps)))


class _InRealArithmetic(_Denoising):
    def forward(self, kspace: Tensor, mask: Tensor, maps: Tensor) -> Tensor:  # type: ignore[override]
        from torchpdhg.networks.real_arithmetic import RealArithmetic

        return RealArithmetic(self.model).run(kspace, mask, maps)  # type: ignore[arg-type]


def export_onnx(model: nn.Module, path: str | os.PathLike[str], channels: int | None = None) -> None:
    """Write a `Denoiser` or an `MRIReconstructor` as a float32 ONNX graph with free batch and image sizes.

    A denoiser takes `y`, (B, channels, …) with its `ndim` axes of space, and `sigma`, (B,), and gives `x` shaped as y.
    `channels` is by default the model's own. An MRI model takes `kspace` and `maps`, (B, coils, H, W, 2) with real and
    imaginary parts last, and a boolean `mask`, (B, 1, H, W), whose lines must be columns. It gives `x`,
    (B, 1, H, W, 2).
    """
    if not isinstance(model, (Denoiser, MRIReconstructor)):
        raise ValueError(f"only a Denoiser or an MRIReconstructor is exported, not a {type(model).__name__}")
    if torch.__version__ < OLDEST_TORCH:
        raise ValueError(
            f"ONNX export needs torch {OLDEST_TORCH} or later, but this is {torch.__version__}; "
            "save the model, and export it in a newer environment"
        )
    for module in ("onnx", "onnxscript"):
        import_extra(module, "onnx")
    model, free = copy.deepcopy(model).to("cpu", torch.float32).eval().requires_grad_(False), torch.export.Dim.DYNAMIC
    # The examples' sizes all differ, so that tracing takes none of them for another.
    examples: dict[str, Tensor]
    if isinstance(model, Denoiser):
        channels = channels or (3 if isinstance(model, ColourDenoiser) else getattr(model.network, "channels", 1))
        examples = {"y": torch.zeros(2, channels, *(29, 37, 43)[-model.ndim :]), "sigma": torch.ones(2)}
        axes = [(0, *range(2, 2 + model.ndim)), (0,)]
    else:
        examples = {
            "kspace": torch.zeros(3, 5, 37, 43, 2),
            "mask": torch.ones(3, 1, 37, 43) > 0,
            "maps": torch.zeros(3, 5, 37, 43, 2),
        }
        axes = [(0, 1, 2, 3), (0, 2, 3), (0, 1, 2, 3)]
    inputs, shapes = tuple(each.cpu() for each in examples.values()), tuple(dict.fromkeys(each, free) for each in axes)
    with (
        open_atomically(path) as file,
        torch.no_grad(),
        torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext(),
        warnings.catch_warnings(),
        capture_logs("torch.onnx._internal.exporter._registration"),
    ):
        # The exporter warns of its own internals.
        warnings.simplefilter("ignore")
        wrapped: Any = _Denoising(model)
        if isinstance(model, MRIReconstructor):
            traced = torch.export.export(_Reconstructing(model), inputs, dynamic_shapes=shapes)
            wrapped = _InRealArithmetic(traced.module(check_guards=False))
        options: dict[str, Any] = {"input_names": list(examples), "output_names": ["x"]}
        program: Any = torch.onnx.export(wrapped, inputs, dynamic_shapes=shapes, verbose=False, **options)
        graph = program.model_proto
        _remove_notes(graph)
        file.write(graph.SerializeToString())


def _remove_notes(message: Any) -> None:
    """Clear the exporter's notes throughout an ONNX message. They hold stack traces, with the paths of source files."""
    for field, value in message.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            message.ClearField(field.name)
        elif field.message_type is not None:
            for part in [value] if hasattr(value, "ListFields") else value:
                _remove_notes(part)

"""Exporting models to ONNX, which has no complex numbers, so those are rewritten as their real and imaginary parts."""

import copy
import operator
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchpdhg.core.checks import import_extra
from torchpdhg.storage.reading import capture_logs
from torchpdhg.storage.writing import Transaction

# The oldest release whose exporter these graphs have been tested with.
OLDEST_TORCH = "2.14"
# These operations act on both parts alike, as long as their tensor arguments are all complex.
LINEAR = {
    *("add", "sub", "neg", "sum", "mean", "cat", "stack", "roll", "flip"),
    *("slice", "select", "expand", "reshape", "view", "flatten", "unflatten", "unsqueeze", "squeeze"),
    *("transpose", "mT", "permute", "movedim", "detach", "detach_", "clone", "alias", "contiguous", "resolve_conj"),
    *("new_zeros", "zeros_like", "split", "chunk", "unbind"),
}
# These make a complex tensor of real ones.
SOURCES = ("complex", "polar", "view_as_complex", "to", "_to_copy")


def export_onnx(model: nn.Module, path: str | os.PathLike[str], channels: int | None = None) -> None:
    """Write a `Denoiser` or an `MRIReconstructor` as a float32 ONNX graph with free batch and image sizes.

    A denoiser takes `y`, (B, channels, …) with its `ndim` axes of space, and `sigma`, (B,), and gives `x` shaped as y.
    `channels` is by default the model's own. An MRI model takes `kspace` and `maps`, (B, coils, H, W, 2) with real and
    imaginary parts last, and a boolean `mask`, (B, 1, H, W), whose lines must be columns. It gives `x`,
    (B, 1, H, W, 2). One that needs no maps takes none, and gives magnitudes, (B, 1, H, W).
    """
    with Transaction() as transaction:
        write_onnx(model, path, channels, transaction)


def write_onnx(model: Any, path: str | os.PathLike[str], channels: int | None, transaction: Transaction) -> None:
    """Export a model as an ONNX graph, and write the file as part of an atomic file `transaction`."""
    if not hasattr(model, "describe_export"):
        raise ValueError(
            f"only a model with an ONNX form, such as a Denoiser, is exported, not a {type(model).__name__}"
        )
    if torch.__version__ < OLDEST_TORCH:
        raise ValueError(
            f"ONNX export needs torch {OLDEST_TORCH} or later, but this is {torch.__version__}; "
            "save the model, and export it in a newer environment"
        )
    for module in ("onnx", "onnxscript"):
        import_extra(module, "onnx")
    model = copy.deepcopy(model).to("cpu", torch.float32).eval().requires_grad_(False)
    examples, free_axes, call, is_complex = model.describe_export(channels)
    inputs = tuple(each.cpu() for each in examples.values())
    shapes = (tuple(dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for axes in free_axes),)
    with (
        transaction.open_file(Path(path)) as file,
        torch.no_grad(),
        torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext(),
        warnings.catch_warnings(),
        capture_logs("torch.onnx._internal.exporter._registration"),
    ):
        # The exporter warns of its own internals.
        warnings.simplefilter("ignore")
        wrapped = _Call(model, call)
        if is_complex:
            traced = torch.export.export(wrapped, inputs, dynamic_shapes=shapes).module(check_guards=False)
            wrapped = _Call(traced, lambda graph, *inputs: RealArithmetic(graph).run(*inputs))
        options: dict[str, Any] = {"input_names": list(examples), "output_names": ["x"]}
        program: Any = torch.onnx.export(wrapped, inputs, dynamic_shapes=shapes, verbose=False, **options)
        graph = program.model_proto
        _remove_notes(graph)
        file.write(graph.SerializeToString())


class _Call(nn.Module):
    """An `nn.Module` whose `forward` calls a given function on a model and its inputs, for ONNX export."""

    def __init__(self, model: nn.Module, call: Callable[..., Tensor]) -> None:
        super().__init__()
        self.model, self.call = model, call

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.call(self.model, *inputs)


def _remove_notes(message: Any) -> None:
    """Clear the metadata and doc strings throughout an ONNX protobuf. They hold stack traces, with source paths."""
    for field, value in message.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            message.ClearField(field.name)
        elif field.message_type is not None:
            for part in [value] if hasattr(value, "ListFields") else value:
                _remove_notes(part)


class Parts:
    """A complex tensor as its real and imaginary parts.

    It is no tuple, so that trees of arguments hold it as a leaf.
    """

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag


def _as_parts(value: Any) -> Any:
    return Parts(value, torch.zeros_like(value)) if isinstance(value, Tensor) else value


def _multiply(a: Any, b: Any) -> Parts:
    if isinstance(a, Parts) and isinstance(b, Parts):
        return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
    z, factor = (a, b) if isinstance(a, Parts) else (b, a)
    return Parts(z.real * factor, z.imag * factor)


def _square_magnitude(z: Parts) -> Tensor:
    return z.real * z.real + z.imag * z.imag


# How each other operation on complex tensors is computed from their parts.
RULES: dict[str, Callable[..., Any]] = {
    "mul": _multiply,
    "div": lambda z, divisor: _multiply(z, 1 / divisor),
    "addcmul": lambda z, a, b, value=1: Parts(
        *(u + value * v for u, v in zip(vars(z).values(), vars(_multiply(a, b)).values(), strict=True))
    ),
    "complex": Parts,
    "polar": lambda size, angle: Parts(size * angle.cos(), size * angle.sin()),
    "view_as_complex": lambda pairs: Parts(*pairs.unbind(-1)),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "abs": lambda z: _square_magnitude(z).sqrt(),
    "linalg_vector_norm": lambda z, order=2, dim=None, keepdim=False: _square_magnitude(z).sum(dim, keepdim).sqrt(),
    "sym_size": lambda z, axis: z.real.shape[axis],
    **dict.fromkeys(("conj", "_conj"), lambda z: Parts(z.real, -z.imag)),
    # The export is all in single precision, so a cast only ever makes a real tensor complex, which it need not be.
    **dict.fromkeys(("to", "_to_copy"), lambda z, *_, **__: z if isinstance(z, Parts) else z.float()),
}


def _apply_fft(transform: Callable[..., Tensor], z: Any, *arguments: Any, **keywords: Any) -> Parts:
    """Apply an FFT to a complex tensor held as real and imaginary parts, in a form that the ONNX exporter supports."""
    pairs = torch.stack([_as_parts(z).real, _as_parts(z).imag], -1)
    return Parts(*torch.view_as_real(transform(torch.view_as_complex(pairs), *arguments, **keywords)).unbind(-1))


def _shift_centre(x: Any, axes: list[int], inverse: bool) -> Any:
    """Compute `fftshift` or its inverse by indexing, since the exporter has no roll by a free size."""
    if isinstance(x, Parts):
        return Parts(_shift_centre(x.real, axes, inverse), _shift_centre(x.imag, axes, inverse))
    for axis in axes:
        length = x.shape[axis]
        x = x.index_select(axis, (torch.arange(length) + (length + (not inverse)) // 2) % torch.full((), length))
    return x


class RealArithmetic(torch.fx.Interpreter):
    """An interpreter that runs a traced graph with each complex tensor held as its real and imaginary parts.

    The graph's inputs and outputs are real. Repeated work is done once, which keeps the export short.
    """

    def __init__(self, module: torch.fx.GraphModule) -> None:
        super().__init__(module)
        self.done: dict[str, Any] = {}
        self.firsts: dict[torch.fx.Node, str] = {}

    def run_node(self, node: torch.fx.Node) -> Any:
        if node.op != "call_function":
            return super().run_node(node)
        key = repr(
            (node.target, torch.fx.map_arg((node.args, node.kwargs), lambda arg: self.firsts.get(arg, arg.name)))
        )
        if key not in self.done:
            self.done[key] = node.name, self._compute_node(node)
        self.firsts[node], result = self.done[key]
        return result

    def _compute_node(self, node: torch.fx.Node) -> Any:
        target: Any = node.target
        name, (arguments, keywords) = target.__name__.split(".")[0], self.fetch_args_kwargs_from_env(node)
        if name.startswith("_assert"):
            return None
        if name in ("fft_fftshift", "fft_ifftshift"):
            return _shift_centre(arguments[0], arguments[1], name == "fft_ifftshift")
        makes_complex = any(isinstance(v, Tensor) and v.is_complex() for v in tree_leaves(node.meta.get("val")))
        takes_complex = any(isinstance(value, Parts) for value in tree_leaves((arguments, keywords)))
        if name == "getitem" or not (takes_complex or (makes_complex and name in SOURCES)):
            return target(*arguments, **keywords)
        if name in RULES:
            return RULES[name](*arguments, **keywords)
        if name in ("fft_fftn", "fft_ifftn"):
            return _apply_fft(target, *arguments, **keywords)
        if name not in LINEAR:
            raise ValueError(f"the model uses {name} on complex tensors, which cannot be exported")
        arguments = tree_map_only(Tensor, _as_parts, arguments)
        parts = (tree_map_only(Parts, operator.attrgetter(part), arguments) for part in ("real", "imag"))
        real, imag = (target(*part, **keywords) for part in parts)
        return Parts(real, imag) if isinstance(real, Tensor) else list(map(Parts, real, imag))

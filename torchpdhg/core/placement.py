"""Moving the arrays, lists and SciPy matrices among a call's arguments to the device of its tensors.

A tensor has a device that its owner chose, so it is never moved. Nothing is remembered between calls, since an array
can change with no trace.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

Call = TypeVar("Call", bound=Callable[..., Any])
Part = TypeVar("Part", bound=nn.Module)

# The kinds of device that have no float64.
WITHOUT_FLOAT64 = ("mps",)
# The arguments for which a list of numbers is an array. In any other, such as `shape` or `spacing`, it stays a list.
ARRAYS = (
    *("y", "x0", "b", "image", "kspace", "sinogram", "sinograms", "projections"),
    *("kernel", "mask", "maps", "matrix", "angles", "trajectory", "flat", "background", "conditions"),
    *("weight", "time_weight", "tv_weight", "delta", "noise", "gain", "offset", "tau", "sigma"),
)
# The arguments that may be several arrays, and the types that then hold them.
GROUPS = {"x0": (tuple,), "tau": (tuple,), "sigma": (tuple,), "bounds": (tuple, list)}


def convert_array(value: Any, name: str) -> Tensor:
    """Convert an array or a nested list of numbers to a CPU tensor, which shares its memory if it can."""
    try:
        array = np.asarray(value)
        # torch takes neither negative strides, foreign byte order nor read-only memory.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}") from error


def convert_sparse(matrix: Any, name: str) -> Tensor:
    """Convert a SciPy sparse matrix to a coalesced COO tensor on the CPU."""
    entries = matrix.tocoo()
    indices = torch.stack([convert_array(entries.row, name), convert_array(entries.col, name)]).long()
    values = convert_array(entries.data, name)
    values = values if values.is_floating_point() or values.is_complex() else values.float()
    return torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True).coalesce()


def replace_parts(module: Part, parts: dict[str, Any]) -> Part:
    """Make a shallow copy of a module, with the named attributes set to new values."""
    other = copy.copy(module)
    stores = [vars(module)[name].copy() for name in ("_parameters", "_buffers", "_modules")]
    other._parameters, other._buffers, other._modules = stores
    for name, value in parts.items():
        next((store for store in stores if name in store), vars(other))[name] = value
    return other


def place_module(module: Part, device: torch.device) -> Part:
    """Return a module, or a shallow copy of it, in which the buffers that were given as arrays are on the device."""
    parts: dict[str, Any] = {}
    for name in vars(module).get("_array_names", ()):
        if (buffer := module._buffers.get(name)) is not None and buffer.device.type == "cpu":
            parts[name] = _upload(buffer, device)
    for name, child in module._modules.items():
        if child is not None and (placed := place_module(child, device)) is not child:
            parts[name] = placed
    return replace_parts(module, parts) if parts else module


def place_argument(value: Any, name: str, device: torch.device) -> Any:
    """Move the arrays in one argument of a public call to the device, and leave all else as it is."""
    if isinstance(value, nn.Module):
        return place_module(value, device)
    if hasattr(value, "tocoo"):
        return _upload(convert_sparse(value, name), device)
    if isinstance(value, np.ndarray):
        is_array = name != "init" and value.ndim > (0 if name in ARRAYS else 1)
    elif type(value) in (tuple, list):
        grouped = type(value) in GROUPS.get(name, ())
        is_array = name in ARRAYS and not grouped and not any(isinstance(part, Tensor) for part in value)
        if not is_array:
            return type(value)(place_argument(part, "x0" if name == "bounds" else name, device) for part in value)
    else:
        # `deblur` reads the geometry of a `Picture`, and a NumPy scalar is a number.
        kept = isinstance(value, (Tensor, np.generic)) or (name in ("y", "kernel") and hasattr(value, "geometry"))
        is_array = name in ARRAYS and hasattr(value, "__array__") and not kept
    return _upload(convert_array(value, name), device) if is_array else value


def _upload(tensor: Tensor, device: torch.device) -> Tensor:
    if device.type in WITHOUT_FLOAT64 and tensor.dtype in (torch.float64, torch.complex128):
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    return tensor.to(device)


def _list_given(values: Sequence[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, (Tensor, nn.Module)):
            yield value
        elif isinstance(value, (tuple, list)) and value and not isinstance(value[0], (int, float, complex)):
            yield from _list_given(value)


def find_accelerator(values: Sequence[Any]) -> torch.device | None:
    """Find the first device other than the CPU among the tensors in `values`, or with none, in the modules."""
    given = list(_list_given(values))
    tensors = [value for value in given if isinstance(value, Tensor)]
    tensors = tensors or [tensor for module in given for tensor in (*module.parameters(), *module.buffers())]
    return next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), None)


def place_beside(module: Part, *values: Any) -> Part:
    """Return a module with its arrays on the device of the tensors in `values`, or else on that of its own tensors."""
    device = None if torch.compiler.is_compiling() else find_accelerator((module, *values))
    return module if device is None else place_module(module, device)


def place_arguments(call: Call) -> Call:
    """Decorate a public call so that the arrays among its arguments, and inside its modules, join its tensors."""
    names = list(inspect.signature(call).parameters)

    def run(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling() or (device := find_accelerator((*arguments, *options.values()))) is None:
            return call(*arguments, **options)
        placed = [place_argument(value, name, device) for value, name in zip(arguments, names)]
        options = {name: place_argument(value, name, device) for name, value in options.items()}
        return call(*placed, *arguments[len(names) :], **options)

    return _disguise(run, call)


def follow_inputs(cls: type) -> None:
    """Make the public methods of an operator or function that was built from arrays work on any device."""
    inherited = [value for parent in cls.__mro__[1:] for value in vars(parent).values()]
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_") and not any(method is each for each in inherited):
            setattr(cls, name, _follow_input(method))


def _holds_arrays(module: nn.Module | None) -> bool:
    held = {} if module is None else vars(module)
    return "_array_names" in held or any(map(_holds_arrays, held.get("_modules", {}).values()))


def _follow_input(method: Call) -> Call:
    def run(self: Any, *arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling() and _holds_arrays(self):
            self = place_beside(self, *arguments, *options.values())
        return method(self, *arguments, **options)

    return _disguise(run, method)


def _disguise(wrapper: Any, call: Call) -> Call:
    """Give a wrapper the name and signature of the function that it wraps, and a code object of its own.

    torch.compile allows each code object only a few compilations.
    """
    wrapper.__code__ = wrapper.__code__.replace(co_name=call.__name__)
    return cast(Call, functools.wraps(call)(wrapper))

"""Running a traced graph of complex tensors on their real and imaginary parts, for runtimes that have no others."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

# These act on both parts alike, as long as their tensor arguments are all complex.
LINEAR = {
    *("add", "sub", "neg", "sum", "mean", "cat", "stack", "roll", "flip"),
    *("slice", "select", "expand", "reshape", "view", "flatten", "unflatten", "unsqueeze", "squeeze"),
    *("transpose", "mT", "permute", "movedim", "detach", "detach_", "clone", "alias", "contiguous", "resolve_conj"),
    *("new_zeros", "zeros_like", "split", "chunk", "unbind"),
}
# These make a complex tensor of real ones.
SOURCES = ("complex", "polar", "view_as_complex", "to", "_to_copy")


class Parts:
    """A complex tensor. It is no tuple, so that trees of arguments hold it as a leaf."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag


def _parts(value: Any) -> Any:
    return Parts(value, torch.zeros_like(value)) if isinstance(value, Tensor) else value


def _product(a: Any, b: Any) -> Parts:
    if isinstance(a, Parts) and isinstance(b, Parts):
        return Parts(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)
    z, factor = (a, b) if isinstance(a, Parts) else (b, a)
    return Parts(z.real * factor, z.imag * factor)


def _power(z: Parts) -> Tensor:
    return z.real * z.real + z.imag * z.imag


RULES: dict[str, Callable[..., Any]] = {
    "mul": _product,
    "div": lambda z, divisor: _product(z, 1 / divisor),
    "addcmul": lambda z, a, b, value=1: Parts(
        *(u + value * v for u, v in zip(vars(z).values(), vars(_product(a, b)).values(), strict=True))
    ),
    "complex": Parts,
    "polar": lambda size, angle: Parts(size * angle.cos(), size * angle.sin()),
    "view_as_complex": lambda pairs: Parts(*pairs.unbind(-1)),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "abs": lambda z: _power(z).sqrt(),
    "linalg_vector_norm": lambda z, order=2, dim=None, keepdim=False: _power(z).sum(dim, keepdim).sqrt(),
    "sym_size": lambda z, axis: z.real.shape[axis],
    **dict.fromkeys(("conj", "_conj"), lambda z: Parts(z.real, -z.imag)),
    # The export is all in single precision, so a cast only ever makes a real tensor complex, which it need not be.
    **dict.fromkeys(("to", "_to_copy"), lambda z, *_, **__: z if isinstance(z, Parts) else z.float()),
}


def _transformed(transform: Callable[..., Tensor], z: Any, *arguments: Any, **keywords: Any) -> Parts:
    """The exporter knows a Fourier transform between two real views."""
    pairs = torch.stack([_parts(z).real, _parts(z).imag], -1)
    return Parts(*torch.view_as_real(transform(torch.view_as_complex(pairs), *arguments, **keywords)).unbind(-1))


def _centred(x: Any, axes: list[int], inverse: bool) -> Any:
    """`fftshift` by indices, since the exporter has no roll by a free size."""
    if isinstance(x, Parts):
        return Parts(_centred(x.real, axes, inverse), _centred(x.imag, axes, inverse))
    for axis in axes:
        length = x.shape[axis]
        x = x.index_select(axis, (torch.arange(length) + (length + (not inverse)) // 2) % torch.full((), length))
    return x


class RealArithmetic(torch.fx.Interpreter):
    """The graph's inputs and outputs are real. Repeated work is done once, which keeps the export short."""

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
            self.done[key] = node.name, self._computed(node)
        self.firsts[node], result = self.done[key]
        return result

    def _computed(self, node: torch.fx.Node) -> Any:
        target: Any = node.target
        name, (arguments, keywords) = target.__name__.split(".")[0], self.fetch_args_kwargs_from_env(node)
        if name.startswith("_assert"):
            return None
        if name in ("fft_fftshift", "fft_ifftshift"):
            return _centred(arguments[0], arguments[1], name == "fft_ifftshift")
        makes_complex = any(isinstance(v, Tensor) and v.is_complex() for v in tree_leaves(node.meta.get("val")))
        takes_complex = any(isinstance(value, Parts) for value in tree_leaves((arguments, keywords)))
        if name == "getitem" or not (takes_complex or (makes_complex and name in SOURCES)):
            return target(*arguments, **keywords)
        if name in RULES:
            return RULES[name](*arguments, **keywords)
        if name in ("fft_fftn", "fft_ifftn"):
            return _transformed(target, *arguments, **keywords)
        if name not in LINEAR:
            raise ValueError(f"the model uses {name} on complex tensors, which cannot be exported")
        arguments = tree_map_only(Tensor, _parts, arguments)
        parts = (tree_map_only(Parts, operator.attrgetter(part), arguments) for part in ("real", "imag"))
        real, imag = (target(*part, **keywords) for part in parts)
        return Parts(real, imag) if isinstance(real, Tensor) else list(map(Parts, real, imag))

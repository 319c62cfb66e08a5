"""Turning the names, files and callables that are to be compared into methods, and calling them."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core.checks import as_tensor, widen
from torchpdhg.model_files import list_shipped_models, load
from torchpdhg.networks.tasks import Task
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.solvers.solution import Solution
from torchpdhg.storage.escaping import escape
from torchpdhg.workflow.loading import load_prior

# The references that are followed from a method to its modules, as from a lambda by a helper and a list.
MODULE_DEPTH = 3


class Method(NamedTuple):
    """One of the methods that are compared: a callable, a solver's regularizer, or with neither the plain input."""

    name: str
    call: Any = None
    regularizer: Any = None
    # The model file that it came from, which no output may replace.
    source: Path | None = None

    @property
    def folder(self) -> str:
        """The name of the folder for its results, which holds nothing that a file system gives a meaning to."""
        return re.sub(r'[\\/:*?"<>|]|^[. ]|[. ]$', "_", escape(self.name))[:80]


def load_methods(given: Any, baseline: str, networks: tuple[type, ...], device: torch.device) -> list[Method]:
    """Load a list or a dictionary of methods onto the device.

    `baseline` is the name of the method that does nothing, and `networks` are the wrappers that suit the task.
    """
    if isinstance(given, Mapping):
        named = list(given.items())
    elif not (isinstance(given, (Iterable, os.PathLike)) or callable(given)):
        raise TypeError(f"methods must be a list or a dictionary of names, files or callables, not {given!r:.40}")
    else:
        listed = [given] if isinstance(given, (str, os.PathLike)) or callable(given) else list(given)
        named = [(_name_method(each, listed), each) for each in listed]
    if not named:
        raise ValueError("methods is empty; name at least one")
    methods: dict[str, Method] = {}
    for name, each in named:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"a method's name must be some text, not {name!r}")
        method = _load_method(name, each, baseline, networks, device)
        if (other := methods.setdefault(method.folder.casefold(), method)) is not method:
            raise ValueError(
                f"the methods {other.name!r} and {name!r} would share a folder; give them other names, in a dictionary"
            )
    return list(methods.values())


def _name_method(given: Any, others: list[Any]) -> str:
    """Name a callable after itself or its network, and a file by as little of its path as tells it from the others."""
    if not isinstance(given, (str, os.PathLike)):
        return getattr(given, "__name__", type(given.network if isinstance(given, Task) else given).__name__)
    own = Path(given).parts
    rivals = {Path(each).parts for each in others if isinstance(each, (str, os.PathLike))} - {own}
    if own and all(Path(*parts).stem != Path(given).stem for parts in rivals):
        return Path(given).stem
    count = next((n for n in range(1, len(own)) if all(parts[-n:] != own[-n:] for parts in rivals)), len(own))
    return "/".join(own[-count:])


def _load_method(name: str, given: Any, baseline: str, networks: tuple[type, ...], device: torch.device) -> Method:
    source = None
    if isinstance(given, str) and given in (baseline, *REGULARIZERS):
        return Method(name, regularizer=None if given == baseline else given)
    if isinstance(given, (str, os.PathLike)):
        source = Path(given) if os.path.isfile(given) else None
        if source is None and given not in list_shipped_models():
            known = ", ".join([baseline, *REGULARIZERS, *list_shipped_models()])
            raise ValueError(f"the method {os.fspath(given)!r} is neither a model file nor one of {known}")
        given = load(given)
    if not callable(given) or isinstance(given, type):
        raise TypeError(f"the method {name!r} must be a name, a model file, a function or a module, not {given!r:.40}")
    is_ours = isinstance(given, Task) or has_network(given)
    try:
        prior = load_prior(given, None, (), networks if is_ours else (object,), device)
    except ValueError as error:
        raise ValueError(f"the method {name!r} {getattr(error, 'cause', error)}") from None
    return Method(name, prior.network, prior.regularizer, source)


def call_method(method: Method, shapes: Sequence[Sequence[int]], operator: Callable[[], Any], **inputs: Any) -> Tensor:
    """Call a method on its own copies of the inputs, and check that it gives a finite image of one of these shapes.

    An argument that is named like an input gets that input, and `operator` or `A` what that function builds.
    Any other required argument gets the input at its place. Optional ones do not, so no mask is taken for a weight.
    """
    inputs = {name: value.clone() if isinstance(value, Tensor) else value for name, value in inputs.items()}
    own = _list_arguments(method.call)
    named = {name: inputs[name] for name in own if name in inputs}
    named |= {name: operator() for name in own if name in ("operator", "A")}
    values: list[Any] = []
    for place, each in enumerate(own.values()):
        if each.kind == each.VAR_POSITIONAL:
            values += list(inputs.values())[place:]
        if each.kind > each.POSITIONAL_OR_KEYWORD or (place and each.default is not each.empty):
            break
        if each.name in named:
            values.append(named.pop(each.name))
        elif place < len(inputs) and (name := list(inputs)[place]) not in own:
            values.append(inputs[name])
        else:
            raise ValueError(f"there is no input for its argument {each.name!r}; the inputs are {', '.join(inputs)}")
    return check_image(method.call(*values, **named), shapes)


def _list_arguments(call: Any) -> dict[str, inspect.Parameter]:
    """List a callable's open arguments by name. Those that a `partial` has set are not open."""
    inner, values, named = (call.func, call.args, call.keywords) if isinstance(call, partial) else (call, (), {})
    try:
        own = inspect.signature(partial(inner.forward if isinstance(inner, nn.Module) else inner, *values, **named))
    except ValueError:
        # Some built-in functions have no signature.
        own = inspect.signature(lambda *inputs: None)
    return {name: each for name, each in own.parameters.items() if name not in named}


def check_image(result: Any, shapes: Sequence[Sequence[int]]) -> Tensor:
    """Take a method's result as a finite tensor of one of these (1, channels, H, W) shapes, or say why it is none."""
    image = as_tensor(result.x if isinstance(result, Solution) else result, "the result").detach()
    shape = next((own for own in shapes if [n for n in own if n != 1] == list(image.squeeze().shape)), None)
    if shape is None:
        raise ValueError(f"the result has shape {tuple(image.shape)}, and not {tuple(shapes[0])}")
    if not (image.is_floating_point() or image.is_complex()):
        raise ValueError(f"the result is {image.dtype}; give floats on the scale of the input")
    if not image.isfinite().all():
        raise ValueError("the result holds NaN or infinite values")
    return widen(image).reshape(shape)


@contextmanager
def switch_to_inference(methods: list[Method]) -> Iterator[None]:
    """Put the methods' modules into evaluation mode with no gradients, and give them their own modes back after."""
    modules = [module for each in methods for own in (each.call, each.regularizer) for module in _find_modules(own)]
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _find_modules(holder: Any, depth: int = MODULE_DEPTH) -> list[nn.Module]:
    """Find the modules that something is or refers to, as `lambda y: network(y)` refers to its network."""
    if isinstance(holder, nn.Module):
        return [holder]
    parts: list[Any] = []
    if isinstance(holder, (list, tuple, dict)):
        parts = list(holder.values() if isinstance(holder, dict) else holder)
    elif isinstance(holder, partial):
        parts = [holder.func, *holder.args, *holder.keywords.values()]
    elif inspect.ismethod(holder):
        parts = [holder.__self__, holder.__func__]
    elif inspect.isfunction(holder):
        parts = [*(holder.__defaults__ or ()), *(holder.__kwdefaults__ or {}).values()]
        # A variable may have no value yet.
        with suppress(ValueError):
            names = inspect.getclosurevars(holder)
            parts += [*names.nonlocals.values(), *names.globals.values()]
    elif not (inspect.ismodule(holder) or inspect.isclass(holder)):
        parts = list(getattr(holder, "__dict__", {}).values())
    return [module for part in parts for module in _find_modules(part, depth - 1)] if depth else []

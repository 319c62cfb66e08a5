"""Prepared calls, which restore many measurements of one shape and do only once what they all share."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

from torch import Tensor, nn

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.preparation import Preparation, replay

Result = TypeVar("Result")
# On CUDA the example runs until every graph is captured. A graph needs two runs, after the caches have settled.
MOST_RUNS = 6


def prepare(call: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> "Prepared[Result]":
    """Prepare a problem's call or a model for many measurements of one shape, such as slices or frames.

    The result is called with the next measurements, and gives what the plain call would. It keeps the checks, norms,
    spectra and plans that the measurements do not change. On CUDA it also replays graphs, wherever autograd is not
    recording, so prepare and call a model under `torch.no_grad()`.

    Args:
        call: A problem such as `deblur`, a model, or a function of your own.
        *arguments, **keywords: Those of one example call, which is run now: once on the CPU, and a few times on CUDA.
            The measurements are the first argument, or the second where the first is named `A`.

    >>> import torchpdhg as pdhg
    >>> frames, kernel = torch.rand(2, 16, 16), torch.ones(3, 3) / 9
    >>> fast = prepare(pdhg.deblur, frames[0], kernel, 0.05)
    >>> torch.equal(fast(frames[1]).x, pdhg.deblur(frames[1], kernel, 0.05).x)
    True
    """
    return Prepared(call, arguments, keywords)


class Prepared(Generic[Result]):
    """A call that `prepare` has made ready for measurements of one shape, dtype and device."""

    def __init__(self, call: Callable[..., Result], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        if not callable(call) or isinstance(call, type):
            raise TypeError(f"prepare takes a function or a model, and then its arguments, not {call!r:.60}")
        self._call, self._preparation = call, Preparation()
        try:
            self._signature = inspect.signature(call.forward if isinstance(call, nn.Module) else call)
        except ValueError:  # Compiled functions have none.
            self._signature = inspect.signature(lambda *_, **__: None)
        self._place = int(next(iter(self._signature.parameters), None) == "A")
        self._arguments, self._keywords = self._bind(arguments, keywords)
        if len(self._arguments) <= self._place:
            raise TypeError("prepare needs example measurements after the call, as in prepare(denoise, y, 0.1)")
        example, graphs = self._arguments[self._place], self._preparation.graphs
        self._form = _describe(example)
        for _ in range(MOST_RUNS):
            # A graph reads a tensor where it lies if it is always the same one, which the measurements will not be.
            self(example.clone() if isinstance(example, Tensor) else example)
            if graphs.last_news < graphs.calls:
                break
        self._arguments[self._place] = None

    def _bind(self, arguments: Any, keywords: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Match arguments to the call's signature, and give all that can be passed by position in that way."""
        try:
            bound = self._signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"prepare got arguments that the call does not take: {error}") from None
        return list(bound.args), bound.kwargs

    def __call__(self, measurements: Any, /, *arguments: Any, **keywords: Any) -> Result:
        """Restore new measurements. Any further arguments replace the example's, in their order or by name."""
        if (form := _describe(measurements)) != self._form:
            raise ValueError(
                f"this call was prepared for measurements {self._form}, but these are {form}; prepare another for them"
            )
        given, first = list(self._arguments), self._place
        given[first : first + 1 + len(arguments)] = measurements, *arguments
        for place, name in enumerate(list(self._signature.parameters)[: len(given)]):
            if name in keywords and not first <= place <= first + len(arguments):
                given[place] = keywords.pop(name)
        with self._preparation.activate():
            return replay(partial(self._call, *given, **self._keywords | keywords))


def _describe(measurements: Any) -> str:
    """Say in words what shape, dtype and device some measurements have."""
    try:
        data = measurements if isinstance(measurements, Tensor) else as_tensor(measurements, "the measurements")
    except TypeError as error:
        advice = "for a call that takes them elsewhere, as solve does, prepare a function: lambda y: solve(…)"
        raise TypeError(f"{error}; {advice}") from None
    return f"of shape {tuple(data.shape)} and {data.dtype} on {data.device}"

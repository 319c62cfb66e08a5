"""Validating the keyword arguments of problems and layers, with errors that name the function that the user called."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.scalars import is_number, require_choice
from torchpdhg.estimation import Noise
from torchpdhg.functions import Function
from torchpdhg.problems.inverse import FIDELITIES, require_fidelity
from torchpdhg.problems.posterior import check_sampling
from torchpdhg.problems.priors import check_regularizer
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import SOLVER_KEYWORDS, SolverOptions

SETTINGS = tuple(name for name in Settings._fields if name not in ("solver", "unset"))
# None gives a setting its default. Where a signature names these, it is refused, as it may mean "no regularizer".
NEVER_NONE = ("regularizer", "fidelity", "ndim", "boundary")
# For each setting that shapes a named regularizer, the regularizers that read it.
READERS = {
    name: readers
    for name in SETTINGS
    if (readers := tuple(word for word, entry in REGULARIZERS.items() if name in entry.settings))
}


def parse_settings(
    call: str,
    keywords: Mapping[str, Any],
    others: Collection[str] = (),
    fidelities: Sequence[str] = tuple(FIDELITIES),
    **named: Any,
) -> Settings:
    """Validate an image restoration function's keyword arguments, and return them as regularizer and solver settings.

    Args:
        call: The name of the public function, for messages.
        keywords: Its `**options`.
        others: Its further keywords, which it reads itself.
        fidelities: The words that it takes for `fidelity`.
        **named: The settings in its own signature.
    """
    for name in NEVER_NONE:
        if name in named and named[name] is None:
            raise ValueError(f"{call}(): {name}= cannot be None; leave it out for the default")
    keywords = {**keywords, **named}
    _require_understood(call, keywords, (*SETTINGS, "weight", *others))
    settings = build_settings(keywords)
    require_fidelity(settings.fidelity, fidelities)
    for name, readers in READERS.items():
        # Most calls have `boundary` in their signature, so its default cannot be told from a choice.
        if keywords.get(name) is not None and (name != "boundary" or settings.boundary != "neumann"):
            require_applicable(call, settings.regularizer, name, readers)
    if settings.per_channel:
        require_applicable(call, settings.regularizer, "per_channel", REGULARIZERS)
    for name in ("noise", "tgv_ratio", "wavelet_ratio"):
        if (value := getattr(settings, name)) is not None and not isinstance(value, Noise):
            require_nonnegative(value if is_number(value) else as_tensor(value, name), name)
    return settings


def build_settings(keywords: Mapping[str, Any]) -> Settings:
    """Build an image problem's `Settings` from keyword arguments, without checking that each applies to the
    regularizer.
    """
    settings = Settings(**{name: keywords[name] for name in SETTINGS if keywords.get(name) is not None})
    require_choice(settings.boundary, ("neumann", "periodic"), "boundary")
    require_choice(settings.per_channel, (True, False), "per_channel")
    settings = settings._replace(
        regularizer=check_regularizer(settings.regularizer, REGULARIZERS),
        solver=_build_solver_options(keywords),
        unset=tuple([name for name in SOLVER_KEYWORDS if name not in keywords]),
    )
    check_sampling(settings)
    return settings


def parse_solver_options(call: str, keywords: Mapping[str, Any], others: Collection[str] = ()) -> SolverOptions:
    """Build `SolverOptions` from keyword arguments, raising for any unknown keyword that `others` does not list."""
    _require_understood(call, keywords, others)
    return _build_solver_options(keywords)


def _build_solver_options(keywords: Mapping[str, Any]) -> SolverOptions:
    return SolverOptions(**{name: keywords[name] for name in SOLVER_KEYWORDS if name in keywords})


def _require_understood(call: str, keywords: Mapping[str, Any], others: Collection[str]) -> None:
    """Refuse an unknown keyword, and a `sigma` that was probably meant as the level of the noise."""
    require_known(call, keywords, others)
    method = keywords.get("method", "auto")
    # These methods have no other step to give.
    alone = getattr(method, "name", method) in ("admm", "douglas_rachford", "dual_proximal_gradient")
    if keywords.get("sigma") is not None and keywords.get("tau") is None and not alone:
        noise = "for the level of the noise, pass noise=" if "noise" in others else "it has no noise= for a noise level"
        raise ValueError(f"{call}(): sigma= is the solver's dual step, and needs tau= beside it; {noise}")


def require_known(call: str, keywords: Mapping[str, Any], others: Collection[str] = ()) -> None:
    """Raise a `TypeError`, with a spelling hint, for a keyword that is neither a solver option nor in `others`."""
    for name in keywords:
        if name not in SOLVER_KEYWORDS and name not in others:
            near = difflib.get_close_matches(name, [*others, *SOLVER_KEYWORDS], 1)
            advice = f"; did you mean {near[0]}=?" if near else ""
            raise TypeError(f"{call}() got an unexpected keyword argument {name!r}{advice}")


def require_applicable(call: str, regularizer: Any, name: str, takers: Collection[str]) -> None:
    """Raise an error if the keyword `name` was given for a regularizer that ignores it.

    `takers` names the regularizers that use it.
    """
    if not (isinstance(regularizer, str) and regularizer in takers):
        own = isinstance(regularizer, (Function, tuple, list))
        advice = "give it to your own function or operator" if own else "drop it"
        raise ValueError(f"{call}(): {name}= shapes only regularizer={' or '.join(map(repr, takers))}; {advice}")


def list_keywords(call: Callable[..., Any]) -> tuple[str, ...]:
    """List the names of a function's keyword-only arguments."""
    return tuple(name for name, own in inspect.signature(call).parameters.items() if own.kind is own.KEYWORD_ONLY)

"""Checking the keywords of a problem or a layer, so that an error names the call that the user made."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.scalars import is_number
from torchpdhg.functions import Function
from torchpdhg.problems.priors import REGULARIZERS, SHAPING, Settings, check_regularizer, names_model, split_settings
from torchpdhg.solvers.solve import solve


def list_keywords(call: Callable[..., Any]) -> tuple[str, ...]:
    """The names of a function's keyword-only arguments."""
    return tuple(name for name, own in inspect.signature(call).parameters.items() if own.kind is own.KEYWORD_ONLY)


SOLVER_KEYWORDS = list_keywords(solve)


def require_known(call: str, options: Mapping[str, Any], others: Collection[str] = ()) -> None:
    """Refuse a keyword that is neither one of `solve` nor one of the `others` that the call takes."""
    for name in options:
        if name not in SOLVER_KEYWORDS and name not in others:
            near = difflib.get_close_matches(name, [*others, *SOLVER_KEYWORDS], 1)
            advice = f"; did you mean {near[0]}=?" if near else ""
            raise TypeError(f"{call}() got an unexpected keyword argument {name!r}{advice}")


def check_options(call: str, options: Mapping[str, Any], others: Collection[str] = ()) -> None:
    """Refuse an unknown keyword, and a `sigma` that was probably meant as the level of the noise."""
    require_known(call, options, others)
    method = options.get("method", "auto")
    # These methods have no other step to give.
    alone = getattr(method, "name", method) in ("admm", "douglas_rachford", "dual_proximal_gradient")
    if options.get("sigma") is not None and options.get("tau") is None and not alone:
        noise = "for the level of the noise, pass noise=" if "noise" in others else "it has no noise= for a noise level"
        raise ValueError(f"{call}(): sigma= is the solver's dual step, and needs tau= beside it; {noise}")


def check_settings(call: str, options: Mapping[str, Any], others: Collection[str] = ()) -> None:
    """Refuse all that `check_options` does for an image problem, and a setting that its regularizer does not read."""
    check_options(call, options, (*Settings._fields, "weight", "fidelity", *others))
    given = options.get("regularizer", "tv")
    if isinstance(given, str) and given not in REGULARIZERS and not names_model(given):
        check_regularizer(given, REGULARIZERS)
    read = REGULARIZERS[given].settings if isinstance(given, str) and given in REGULARIZERS else ()
    for name in SHAPING:
        if name not in read and (value := options.get(name)) is not None and (name != "boundary" or value != "neumann"):
            takers = " or ".join(repr(word) for word, entry in REGULARIZERS.items() if name in entry.settings)
            advice = (
                "give it to your own function or operator" if isinstance(given, (Function, tuple, list)) else "drop it"
            )
            raise ValueError(f"{call}(): {name}= shapes only regularizer={takers}; {advice}")
    for name in ("noise", "tgv_ratio", "wavelet_ratio"):
        if (value := options.get(name)) is not None:
            require_nonnegative(value if is_number(value) else as_tensor(value, name), name)


def parse_keywords(
    call: str, options: dict[str, Any], others: Collection[str] = (), **named: Any
) -> tuple[Settings, dict[str, Any]]:
    """The checked settings of an image problem, and the options that are left for `solve`.

    `named` are the settings in the call's own signature, and `others` its further keywords.
    """
    check_settings(call, {**options, **named}, others)
    return split_settings(options, **named)

"""What a subclass keeps of its parents' abilities. It depends on what the subclass overrides, never on who wrote it."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

# Overriding these changes nothing that is computed. Of the special methods, only these do.
COSMETIC, SPECIAL = ("extra_repr", "_argument", "_kind"), ("__call__", "__getattr__", "__getattribute__")


def reset_stale_abilities(cls: type, base: type, described: Mapping[str, Sequence[str]]) -> None:
    """Restore the default of each ability that `cls` inherits from above an override of a method that it describes."""
    parents = cls.__mro__[: cls.__mro__.index(base)]

    def definers(name: str) -> list[int]:
        found = ((depth, vars(parent)[name]) for depth, parent in enumerate(parents) if name in vars(parent))
        return [depth for depth, value in found if not getattr(value, "__isabstractmethod__", False)]

    for ability, methods in described.items():
        stated = min(definers(ability), default=-1)
        if any(len(depths) > 1 and depths[0] < stated for depths in map(definers, methods)):
            setattr(cls, ability, vars(base)[ability])


def behaving_class(cls: type) -> type:
    """`cls`, or the parent that it behaves as because it overrides nothing but the constructor."""
    parent = getattr(cls, "_kind", None)
    if parent is None:
        return cls
    inherited = {name for each in parent.__mro__ for name in (*vars(each), *inspect.get_annotations(each))}
    own = {name for each in cls.__mro__ if each not in parent.__mro__ for name in vars(each)}
    changed = any(name in SPECIAL if name.startswith("__") else name not in COSMETIC for name in own & inherited)
    return cls if changed else parent


def kind_of(term: Any) -> type:
    """The class that a function or an operator behaves as. Rewrites and kernels match on this, not on its type."""
    return type(None) if term is None else term._kind

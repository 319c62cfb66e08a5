"""The settings of an image problem: its regularizer, data term, bounds, noise level and solver options."""

from dataclasses import replace
from typing import Any, NamedTuple

from torchpdhg.core.scalars import derive_seed
from torchpdhg.solvers.arguments import SolverOptions


class Settings(NamedTuple):
    """An image problem's regularizer, data term, bounds, noise level and solver options.

    These are all its keywords but the weight, and `denoise` says what each means.
    """

    regularizer: Any = "tv"
    fidelity: Any = "l2"
    ndim: int = 2
    bounds: tuple[Any, Any] | None = None
    noise: Any = None
    boundary: str = "neumann"
    spacing: Any = None
    delta: Any = None
    tgv_ratio: float = 2.0
    wavelet: str | None = None
    levels: int | None = None
    wavelet_ratio: float = 0.5
    per_channel: bool = False
    samples: int | None = None
    seed: int | None = None
    solver: SolverOptions = SolverOptions()
    # The solver's keywords that the caller left out, for which a problem may have defaults of its own.
    unset: tuple[str, ...] = ()

    @property
    def name(self) -> str | None:
        """The name of the regularizer, or None if it is a function, a pair (g, K) or a network."""
        return self.regularizer if isinstance(self.regularizer, str) else None

    def for_part(self, name: object) -> "Settings":
        """Copy the settings for one part of a batch or a file, whose samples are then independent of the rest."""
        return self if self.seed is None else self._replace(seed=derive_seed(f"part {name}", self.seed))

    def with_solver(self, **changes: Any) -> "Settings":
        """Copy the settings with some of the solver's options changed."""
        unset = tuple([name for name in self.unset if name not in changes])
        return self._replace(solver=replace(self.solver, **changes), unset=unset)

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Copy the settings, applying `defaults` only to the solver options that the user did not set explicitly."""
        return self.with_solver(**{name: value for name, value in defaults.items() if name in self.unset})

"""The old way to state a problem, for the modules that have not yet moved to `problems.inverse.Inverse`."""

from typing import Any, NamedTuple

from torchpdhg.problems import inverse


class Inverse(NamedTuple):
    A: Any
    y: Any
    images: Any
    fidelity: Any
    term: Any = None
    shares: Any = None
    noise_rule: Any = None
    weight_rule: Any = None
    error_factor: float = 1.0
    noise_factor: Any = 1.0
    start: Any = None

    def measured(self, ndim: int) -> None:
        return None

    def convert(self, settings: Any) -> Any:
        old = self

        class Converted(inverse.Inverse):
            shares, error_factor, noise_factor = old.shares, old.error_factor, old.noise_factor

            def noise(self) -> Any:
                return old.noise_rule() if old.noise_rule else super().noise()

            def weight(self, noise: Any) -> Any:
                return old.weight_rule(noise) if old.weight_rule and self.settings.name else super().weight(noise)

            def start(self) -> Any:
                return super().start() if old.start is None else old.start

            def data_term(self, context: Any) -> Any:
                return old.term(context) if old.term else super().data_term(context)

        return Converted(old.A, old.y, old.images, settings._replace(fidelity=old.fidelity))

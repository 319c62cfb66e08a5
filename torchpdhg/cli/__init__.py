"""The two commands. Every expected failure is one line on standard error and a non-zero exit."""

import io
import sys
import warnings
from collections.abc import Callable

from torchpdhg.cli.batch import EXPECTED_ERRORS, report
from torchpdhg.core.checks import import_extra


def main(arguments: list[str] | None = None) -> int:
    from torchpdhg.cli.parser import build_parser

    _print_any_letter()
    options = build_parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"torchpdhg: warning: {message}", file=sys.stderr)
        return _guarded(lambda: options.run(options))


def train(arguments: list[str] | None = None) -> int:
    def run() -> int:
        for module in ("jsonargparse", "tensorboard"):
            import_extra(module, "train")
        import_extra("torchpdhg.training.cli", "train").main(arguments)
        return 0

    _print_any_letter()
    return _guarded(run)


def _print_any_letter() -> None:
    """On Windows a pipe has a legacy encoding, in which a σ or a file's name would end the command."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _guarded(run: Callable[[], int]) -> int:
    try:
        return run()
    except EXPECTED_ERRORS as error:
        report(error)
        return 1
    except KeyboardInterrupt:
        return 130

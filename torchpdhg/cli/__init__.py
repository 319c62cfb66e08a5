"""The two commands. They import the library only once they need it."""

import atexit
import gc
import logging
import warnings

from torchpdhg.cli.parser import build_parser


def main(arguments: list[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if arguments is None:
        _collect_seldom()
        logging.getLogger("torchpdhg").disabled = getattr(options, "quiet", False)

    def run() -> int:
        from torchpdhg.cli.commands import COMMANDS

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: warn(message, options)
            return COMMANDS[options.command](options)

    from torchpdhg.cli.messages import described, warn
    from torchpdhg.console import exit_status

    return exit_status(run, lambda error: described(error, options))


def _collect_seldom() -> None:
    """Otherwise the collector spends a second on torch's and Numba's objects, as they are imported and at exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def train(arguments: list[str] | None = None) -> int:
    from torchpdhg.console import exit_status
    from torchpdhg.core.checks import import_extra

    def run() -> None:
        for module in ("jsonargparse", "tensorboard"):
            import_extra(module, "train")
        import_extra("torchpdhg.training.cli", "train").main(arguments)

    return exit_status(run)

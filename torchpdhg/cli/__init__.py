"""The two commands. They import the library only once they need it."""

import warnings

from torchpdhg.cli.parser import build_parser


def main(arguments: list[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)

    def run() -> int:
        from torchpdhg.cli.commands import COMMANDS

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: warn(message, options)
            return COMMANDS[options.command](options)

    from torchpdhg.cli.messages import described, warn
    from torchpdhg.console import exit_status

    return exit_status(run, lambda error: described(error, options))


def train(arguments: list[str] | None = None) -> int:
    from torchpdhg.console import exit_status
    from torchpdhg.core.checks import import_extra

    def run() -> None:
        for module in ("jsonargparse", "tensorboard"):
            import_extra(module, "train")
        import_extra("torchpdhg.training.cli", "train").main(arguments)

    return exit_status(run)

"""The two commands. They import the library only once they need it."""

import atexit
import gc
import logging
import os
import sys
import time
import warnings
from argparse import Namespace
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from typing import Any

from torchpdhg.cli.parser import build_parser


def main(arguments: list[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    if arguments is None:
        _collect_seldom()
        logging.getLogger("torchpdhg").disabled = getattr(options, "quiet", False)
    try:
        from torchpdhg.cli.messages import described
        from torchpdhg.files.guard import is_same_path
        from torchpdhg.workflow.console import run_reporting_errors
    except KeyboardInterrupt:
        return 130
    status = run_reporting_errors(partial(_run, options, None), partial(described, options=options))
    if arguments is None and "input" in options and is_same_path(options.input, options.output):
        # Python takes a second to shut down. A run that was killed then would be started again on its own results.
        sys.stdout.flush()
        os._exit(status)
    return status


def as_module() -> int:
    """`python -m torchpdhg`, which under torchrun shares the work with the other ranks."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or not {"RANK", "MASTER_ADDR", "MASTER_PORT"} <= set(os.environ):
        return main()
    first = os.environ["RANK"] == "0"
    try:
        with redirect_stdout(sys.stdout if first else StringIO()), redirect_stderr(sys.stderr if first else StringIO()):
            options = build_parser().parse_args()
    except SystemExit:
        # torchrun would end rank 0 before it has said what is wrong with the flags.
        time.sleep(0 if first else 2)
        raise
    _collect_seldom()
    logging.getLogger("torchpdhg").disabled = getattr(options, "quiet", False) or not first
    from torchpdhg.cli.messages import described
    from torchpdhg.cli.torchrun import on_ranks

    on_cpu = (getattr(options, "device", None) or "").startswith("cpu")
    return on_ranks(partial(_run, options), on_cpu, partial(described, options=options))


def _run(options: Namespace, ranks: Any) -> int:
    from torchpdhg.cli.commands import COMMANDS
    from torchpdhg.cli.messages import warn

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # All ranks come to the same warnings before they share out the work.
        warnings.showwarning = lambda message, *_, **__: None if ranks and ranks.rank else warn(message, options)
        return COMMANDS[options.command](options, ranks)


def _collect_seldom() -> None:
    """Otherwise the collector spends a second on torch's and Numba's objects, as they are imported and at exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def train(arguments: list[str] | None = None) -> int:
    from torchpdhg.core.checks import import_extra
    from torchpdhg.workflow.console import run_reporting_errors

    def run() -> None:
        for module in ("jsonargparse", "tensorboard"):
            import_extra(module, "train")
        import_extra("torchpdhg.training.cli", "train").main(arguments)

    return run_reporting_errors(run)

"""The entry points of the `torchpdhg` and `torchpdhg-train` commands, which import the library lazily."""

import atexit
import gc
import logging
import os
import sys
import time
from argparse import Namespace
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO

from torchpdhg.cli.parser import build_parser


def main(arguments: list[str] | None = None) -> int:
    """Run `torchpdhg` with these arguments, or with those of the process, and give the exit status."""
    flags = build_parser().parse_args(arguments)
    if arguments is None:
        _set_up_process(flags, leads=True)
    try:
        from torchpdhg.cli.commands import describe_error, run_command
        from torchpdhg.files.guard import is_same_path
        from torchpdhg.workflow.console import run_reporting_errors
    except KeyboardInterrupt:
        return 130
    status = run_reporting_errors(partial(run_command, flags), partial(describe_error, flags=flags))
    if arguments is None and "input" in flags and is_same_path(flags.input, flags.output):
        # Python takes a second to shut down. A run that was killed then would be started again on its own results.
        sys.stdout.flush()
        os._exit(status)
    return status


def as_module() -> int:
    """Run `python -m torchpdhg` and return the exit status; under torchrun, share the work among the ranks."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or not {"RANK", "MASTER_ADDR", "MASTER_PORT"} <= set(os.environ):
        return main()
    leads = os.environ["RANK"] == "0"
    try:
        with redirect_stdout(sys.stdout if leads else StringIO()), redirect_stderr(sys.stderr if leads else StringIO()):
            flags = build_parser().parse_args()
    except SystemExit:
        # torchrun would end rank 0 before it has said what is wrong with the flags.
        time.sleep(0 if leads else 2)
        raise
    _set_up_process(flags, leads)
    from torchpdhg.cli.commands import describe_error, run_command
    from torchpdhg.cli.torchrun import run_on_ranks

    on_cpu = (getattr(flags, "device", None) or "").startswith("cpu")
    status = run_on_ranks(partial(run_command, flags), on_cpu, partial(describe_error, flags=flags))
    # A thread that torch leaves behind can abort a rank while Python shuts down, and a finished run would then fail.
    sys.stdout.flush()
    os._exit(status)


def _set_up_process(flags: Namespace, leads: bool) -> None:
    """Configure logging and garbage collection for a process that runs only the command line."""
    logging.getLogger("torchpdhg").disabled = getattr(flags, "quiet", False) or not leads
    # Otherwise the collector spends a second on torch's and Numba's objects, as they are imported and at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def train(arguments: list[str] | None = None) -> int:
    """Run `torchpdhg-train` with these arguments, or with those of the process, and give the exit status."""
    from torchpdhg.core.checks import import_extra
    from torchpdhg.workflow.console import run_reporting_errors

    def run() -> None:
        for module in ("jsonargparse", "tensorboard"):
            import_extra(module, "train")
        import_extra("torchpdhg.training.cli", "train").main(arguments)

    return run_reporting_errors(run)

"""How both commands fail: every expected error is one line on standard error and a non-zero exit."""

import io
import sys
from collections.abc import Callable

import torch

from torchpdhg.io.files import LONGEST_CAUSE, FileError, shortened

EXPECTED_ERRORS = (ValueError, OSError, MemoryError, torch.OutOfMemoryError, ModuleNotFoundError)


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        error = FileError(error.filename, error.strerror)
    return shortened(str(error), 2 * LONGEST_CAUSE) or type(error).__name__


def exit_status(run: Callable[[], int | None], wording: Callable[[BaseException], str] = one_line) -> int:
    # On Windows a pipe has a legacy encoding, in which a σ or a file's name would end the command.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return run() or 0
    except EXPECTED_ERRORS as error:
        print(f"torchpdhg: error: {wording(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130

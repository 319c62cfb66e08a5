"""Error reporting for the command-line programs: an expected error is one line on stderr and a non-zero exit."""

import io
import sys
from collections.abc import Callable

import torch

from torchpdhg.storage.reading import LONGEST_CAUSE, FileError, shorten_line

EXPECTED_ERRORS = (ValueError, OSError, MemoryError, torch.OutOfMemoryError, ModuleNotFoundError)


def summarise_error(error: BaseException) -> str:
    """Give an error's message as one line of bounded length, with its file's name if it has one."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        error = FileError(error.filename, error.strerror)
    return shorten_line(str(error), 2 * LONGEST_CAUSE) or type(error).__name__


def run_reporting_errors(
    run: Callable[[], int | None], wording: Callable[[BaseException], str] = summarise_error
) -> int:
    """Call `run` and return its exit status, printing an expected error as one line instead of a traceback.

    `wording` turns the error into that line.
    """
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

"""Errors and warnings as single lines, which name flags where the library names options."""

import re
import sys
from argparse import Namespace
from pathlib import Path

from tqdm import tqdm

from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.console import summarise_error

OPTION = r"(?:(?<=[ (])|^)([a-z_]+)=(?:True|'([^' ]*)'|([^\s,;)]*))"


def with_flags(message: str, options: Namespace, source: object = None) -> str:
    """`sets=2` becomes `--sets 2`, for each option of the command. The source's own name stays as it is."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or match[3] or ""
        return f"--{name.replace('_', '-')} {value}".rstrip() if name in options else match[0]

    parts = message.split(str(source)) if source is not None and "=" in str(source) else [message]
    return str(source).join(re.sub(OPTION, flag, part) for part in parts)


def described(error: BaseException, options: Namespace, source: Path | None = None) -> str:
    if isinstance(error, FileError):
        return f"{escape(error.path)}: {with_flags(error.cause, options)}"
    return f"{escape(source)}: " * (source is not None) + with_flags(summarise_error(error), options)


def report(error: BaseException, options: Namespace, source: Path) -> None:
    tqdm.write(f"torchpdhg: error: {described(error, options, source)}", file=sys.stderr)


def warn(message: object, options: Namespace, source: Path | None = None) -> None:
    tqdm.write(f"torchpdhg: warning: {escape(with_flags(str(message), options, source))}", file=sys.stderr)

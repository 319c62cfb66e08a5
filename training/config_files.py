"""Finding shipped configs by name, and reading configs however an editor saved them."""

import codecs
import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, require_readable

SHIPPED = Path(str(resources.files("torchpdhg.configs")))
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The shipped configs have under 1 kB, 70 values and 9 levels. A list of angles may add some thousand values.
LARGEST_BYTES, MOST_VALUES, DEEPEST = 2**20, 50_000, 32


def require_small_file(path: Path) -> None:
    if path.stat().st_size > LARGEST_BYTES:
        raise FileError(path, f"is larger than the limit of {LARGEST_BYTES >> 20} MB for a config")


def require_small_yaml(text: str) -> None:
    """Refuse YAML that is too long, too deep or too large once its aliases are written out, without building it."""
    if len(text) > 4 * LARGEST_BYTES:
        raise ValueError(f"the settings are larger than the limit of {LARGEST_BYTES >> 20} MB")
    # For each open list or mapping its anchor, the count before it, and the deepest level inside it.
    enclosing: list[list[Any]] = []
    anchored: dict[str | None, tuple[float, int]] = {}
    count = 0.0
    for event in yaml.parse(text, yaml.SafeLoader):
        values, levels = 0.0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            enclosing.append([event.anchor, count, 0])
            # An alias inside its own anchor never ends.
            values, anchored[event.anchor] = 1, (math.inf, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, deepest = enclosing.pop()
            levels = deepest - len(enclosing)
            anchored[anchor] = count - before, levels
        elif isinstance(event, yaml.AliasEvent):
            values, levels = anchored.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            values, levels = anchored[event.anchor] = 1 + len(event.value) // 100, 0
        count += values
        if enclosing:
            enclosing[-1][2] = max(enclosing[-1][2], len(enclosing) + levels)
        if len(enclosing) + levels > DEEPEST:
            raise ValueError(f"the settings are nested deeper than the limit of {DEEPEST} levels")
        if count > MOST_VALUES:
            raise ValueError(f"the settings hold more than the limit of {MOST_VALUES} values, counting aliases in full")


def read_config(name: str) -> str:
    """A config file, or the shipped config of that name, as ASCII: the parser reads in the locale's encoding."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.yaml"))}
    path = Path(name)
    if not path.is_file():
        if name.removesuffix(".yaml") not in shipped:
            raise FileError(path, f"no such file, and not a shipped config ({', '.join(shipped)})")
        path = shipped[name.removesuffix(".yaml")]
    require_readable(path)
    require_small_file(path)
    raw = path.read_bytes()
    encoding = next((encoding for mark, encoding in MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text, legacy = raw.decode(encoding), False
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8-sig":
            raise FileError(path, f"line {line} is not valid {encoding.upper()}; save the file as UTF-8") from None
        # One byte a character: right for any code page as long as only comments stray from ASCII.
        text, legacy = raw.decode("cp1252", "replace"), True
    if "\0" in text:
        raise FileError(path, "is not UTF-8 and has no byte-order mark; save the file as UTF-8")
    try:
        require_small_yaml(text)
        settings = yaml.compose(text, yaml.SafeLoader)
    except ValueError as error:
        raise FileError(path, str(error)) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = str(error) if mark is None else f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
        raise FileError(path, f"is not valid YAML ({cause})") from None
    if settings is None:
        raise FileError(path, "holds no settings")
    if legacy and not yaml.serialize(settings, allow_unicode=True).isascii():
        warnings.warn(f"{escape(path)}: is not UTF-8, so its accents were read as Windows-1252", stacklevel=1)
    return yaml.serialize(settings)


@contextmanager
def resolved_configs(arguments: list[str]) -> Iterator[list[str]]:
    """`arguments` with each config replaced by a clean copy."""
    split = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    with tempfile.TemporaryDirectory(prefix="torchpdhg-") as folder:
        for index in range(1, len(split)):
            if split[index - 1] in ("--config", "-c"):
                copy = Path(folder, str(index), Path(split[index]).name)
                copy.parent.mkdir()
                copy.write_text(read_config(split[index]), encoding="utf-8")
                split[index] = str(copy)
        yield split

"""The argument parser of `torchpdhg`, built from each command's dataclass of options without importing torch."""

import argparse
import importlib
import re
from collections.abc import Container
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import torchpdhg
from torchpdhg.mri.options import EVALUATION_OPTIONS, MRIOptions
from torchpdhg.storage.escaping import escape
from torchpdhg.workflow.options import Command, Spec, at_least

OVERWRITE = "replace an output that exists, or an input that is also named as the output"
# An option as messages name it: `force=True`, `fidelity='kl'`, `sets=2` or `model=`.
KEYWORD = r"(?:(?<=[ (])|^)([a-z_]+)=(?:True|'([^' ]*)'|([^\s,;)]*))"


class _Parser(argparse.ArgumentParser):
    def _parse_optional(self, arg_string: str) -> Any:
        # argparse would take a range such as -88:92, or a number such as -1e3, for a flag.
        return None if re.match(r"-[\d.]", arg_string) else super()._parse_optional(arg_string)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {escape(message)} (see --help)\n")


@cache
def find_commands() -> dict[str, Command]:
    """Collect the subcommands, by name, from every subpackage (such as MRI or CT) that has a `command.py`."""
    subjects = sorted(path.parent.name for path in Path(torchpdhg.__file__).parent.glob("*/command.py"))
    modules = (importlib.import_module(f"torchpdhg.{subject}.options") for subject in subjects)
    return {command.name: command for module in modules for command in module.COMMANDS}


def build_parser() -> argparse.ArgumentParser:
    """Build the argument parser of `torchpdhg`, with a subparser for each of its commands."""
    description = "Restore images, and reconstruct scans."
    parser = _Parser(prog="torchpdhg", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=torchpdhg.__version__)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    for command in find_commands().values():
        _add_flags(add_command(command.name, command.summary), command)

    _add_evaluation_flags(add_command("evaluate", "compare methods on full scans or clean pictures"))

    export = add_command("export", "write a model as ONNX")
    export.add_argument("model", metavar="NAME_OR_PATH", help="a shipped model or a model file")
    export.add_argument("output", type=Path, help="a file whose name ends in .onnx")
    export.add_argument("--channels", type=at_least(1, int), help="of a denoiser's images (default: the model's own)")
    export.add_argument("--overwrite", action="store_true", help="replace an output that exists")
    return parser


def _add_flags(parser: argparse.ArgumentParser, command: Command) -> None:
    """Give a subcommand's parser its input, its output, and a flag for each of its options."""
    parser.add_argument("input", type=Path, help="a file, or a folder of them")
    parser.add_argument("output", type=Path, help="a file, or a folder")
    options = {name: (default, spec) for name, default, spec in command.options.list_specs() if spec.flag}
    groups: dict[str | None, Any] = {None: parser}
    for name, (default, spec) in options.items():
        if spec.group not in groups:
            groups[spec.group] = parser.add_mutually_exclusive_group(required=spec.required)
        text = spell_as_flags(spec.help.replace("`", "").replace("%", "%%"), options)
        groups[spec.group].add_argument(_spell_flag(name), help=text, **_describe_argument(default, spec))
    if command.default_format:
        text = "the outputs' suffix, such as tif, npy or nii.gz, when the output is a folder (default: %(default)s)"
        parser.add_argument("--format", metavar="SUFFIX", default=command.default_format, help=text)
    parser.add_argument("--overwrite", action="store_true", help=OVERWRITE)


def _add_evaluation_flags(parser: argparse.ArgumentParser) -> None:
    """Give `torchpdhg evaluate` the arguments of `evaluate`. A flag that is not given is None, or False."""
    add = parser.add_argument
    add("folder", type=Path, help="a folder of fully sampled scans or clean pictures, or one such file")
    add("output", type=Path, help="the folder for the tables, the results and the sheet of pictures")
    text = "zero-filled (for pictures, input), regularizers such as tv, shipped models, or model files"
    add("--methods", nargs="+", action="extend", required=True, metavar="NAME_OR_PATH", help=text)
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "type": float}
    add("--acceleration", **several, metavar="R", help="for scans: keep one in R of the lines (default: 4)")
    add("--sigma", **several, help="for pictures: the noise level, out of 255 (default: 25, or 2.55 with --kernel)")
    add("--kernel", type=Path, help="for pictures: an image or .npy of a blur, which is scaled to sum to 1")
    add("--seed", type=at_least(0, int), help="with a file's name, it decides the mask or the noise (default: 0)")
    for name, default, spec in MRIOptions.list_specs():
        if name in (*EVALUATION_OPTIONS, "device", "quiet"):
            text = spec.help.replace("undersample=", "--acceleration").replace("`", "").replace("%", "%%")
            add(_spell_flag(name), help=text, **_describe_argument(default and None, spec))
    add("--overwrite", action="store_true", help="replace outputs that exist")


def _describe_argument(default: Any, spec: Spec) -> dict[str, Any]:
    """Build the keyword arguments of argparse's `add_argument` for one option, from its default and metadata."""
    if default is False:
        return {"action": "store_true"}
    keywords = {"type": spec.parse, "choices": spec.choices, "metavar": spec.metavar}
    if default == ():
        return keywords | {"action": "extend", "nargs": "+"}
    return keywords | {"default": default, "nargs": spec.nargs, "required": spec.required and spec.group is None}


def _spell_flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def spell_as_flags(message: str, names: Container[str], source: object = None) -> str:
    """Rewrite Python keywords in a message as command-line flags, so that `sets=2` becomes `--sets 2`.

    Only the options in `names` are rewritten, and the name of the file `source` stays as it is.
    """

    def spell(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or match[3] or ""
        return f"{_spell_flag(name)} {value}".rstrip() if name in names else match[0]

    pieces = message.split(str(source)) if source is not None and "=" in str(source) else [message]
    return str(source).join(re.sub(KEYWORD, spell, piece) for piece in pieces)

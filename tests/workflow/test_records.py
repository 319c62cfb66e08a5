"""One field of an option record gives a keyword its check, its flag, its help and its documentation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pytest

from torchpdhg.cli import parser
from torchpdhg.workflow.options import Command, Options, choice, count, document_options, file, number, switch


@dataclass(frozen=True, kw_only=True)
class EchoOptions(Options):
    speed: float = number(1540, "the speed of sound, unless `table=` gives it", least=1, group="speed")
    table: Any = file("a file of speeds", group="speed", doc="It may also be an array.")  # noqa: RUF009
    beams: int | None = count(None, "the beams to use", least=2)
    probe: str = choice("linear", "the probe's shape", ("linear", "curved"))
    log_scale: bool = switch("keep 100% of the range")

    CORRECTIONS = ("gain", "clutter")
    HINTS: ClassVar = {"weight": "in decibels"}


@pytest.fixture
def echo(monkeypatch):
    monkeypatch.setattr(parser, "find_commands", lambda: {"echo": Command("echo", "form images", EchoOptions, "png")})
    return lambda *words: parser.build_parser().parse_args(["echo", "in", "out", *words])


def test_fields_become_flags(echo):
    flags = echo("--beams", "3", "--log-scale", "--skip", "gain", "--skip", "clutter")
    assert (flags.beams, flags.log_scale, flags.skip) == (3, True, ["gain", "clutter"])
    assert (flags.speed, flags.probe, flags.format, "scratch" in flags) == (1540, "linear", "png", False)


@pytest.mark.parametrize(("name", "value"), [("speed", 0), ("beams", 1), ("probe", "round"), ("skip", "all")])
def test_a_flag_and_its_keyword_refuse_the_same_values(name, value, echo, capsys):
    with pytest.raises(ValueError, match=name):
        EchoOptions(**{name: value})
    with pytest.raises(SystemExit, match="2"):
        echo(f"--{name}", str(value))
    assert f"argument --{name}" in capsys.readouterr().err


def test_help_and_documentation_come_from_the_fields(echo, capsys):
    with pytest.raises(SystemExit, match="0"):
        echo("--help")
    shown = " ".join(capsys.readouterr().out.split())
    for text in ("[--speed SPEED | --table TABLE]", "unless --table gives it (default: 1540)", "(in decibels)", "100%"):
        assert text in shown
    documented = document_options(type("Echo", (EchoOptions,), {"__doc__": "Forms images."})).__doc__
    assert documented.startswith("Forms images.\n\nArgs:\n    weight: The regularizer's weight (in decibels).")
    assert "table: A file of speeds. It may also be an array." in documented


def test_named_files_are_sources_and_stay_out_of_the_history(tmp_path):
    (path := tmp_path / "speeds.npy").touch()
    options = EchoOptions(table=path, beams=3, quiet=True)
    assert (options.sources, options.describe("echo")) == ((path,), "echo table=file beams=3")


def test_a_list_from_the_command_line_is_in_the_history_as_a_tuple_is(echo):
    history = EchoOptions(skip=echo("--skip", "gain").skip).describe("echo")
    assert history == EchoOptions(skip=("gain",)).describe("echo") == "echo skip=('gain',)"
    assert EchoOptions(skip=[]).describe("echo") == "echo"

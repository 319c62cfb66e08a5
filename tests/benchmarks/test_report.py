"""`python -m benchmarks.report` needs few packages, and reports every way in which a case can fail."""

import argparse
import os

import pytest
import torch

from benchmarks import report, report_child
from tests.support import report_cases

ABSENT = ("cvxpy", "imagecodecs", "pywt", "jsonargparse", "cachetools", "bs4")


def rows_of(path):
    cells = [line[2:].split(" | ") for line in path.read_text("utf-8").splitlines() if line.startswith("| ")]
    return {name: rest for name, *rest in cells[2:]}


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("right", []),
        ("wrong", ["wrong answer, 9.9e-03 from the CPU's"]),
        ("not_a_number", ["wrong answer, inf from the CPU's"]),
        ("unfused", ["fell back from launch.tv_iterations"]),
        ("distrusted", ["fell back: the Triton kernel failed its check on cuda:0"]),
    ],
)
@pytest.mark.filterwarnings("ignore:the Triton kernel")
def test_wrong_answers_and_fallbacks_are_faults(name, faults):
    assert report_child.check(report_cases.CASES[name], torch.device("cpu"), 32, lambda: None)["faults"] == faults


def test_a_case_is_ended_at_its_limit(tmp_path):
    options = argparse.Namespace(module="tests.support.report_cases", device="cpu", side=32, jobs=1, limit=0.5)
    ((name, result),) = report.run_together(["hangs"], options, tmp_path)
    assert report.format_row(name, result).startswith("| hangs | FAILED: timed out after 0.5 s |")


@pytest.mark.slow
def test_each_failure_is_written_as_it_ends_and_the_others_still_run(tmp_path, monkeypatch):
    path, seen = tmp_path / "report.md", []
    monkeypatch.setattr(report, "print", lambda *_, **__: seen.append(rows_of(path)), raising=False)
    names = ["crashes", "wrong", "unfused", "raises", "right"]
    assert (
        report.main([*names, "--device=cpu", f"--output={path}", "--module=tests.support.report_cases", "--jobs=2"])
        == 1
    )
    assert [row[0] for row in seen[0].values()] == ["FAILED: crashed with exit status 3", *["not run"] * 4]
    assert [row[0][:22] for row in seen[-1].values()][1:] == [
        "FAILED: wrong answer, ",
        "FAILED: fell back from",
        "FAILED: raised ZeroDiv",
        "passed",
    ]
    assert all(words in path.read_text("utf-8") for words in ("last words", "Traceback", "1 of 5 cases passed"))


@pytest.mark.slow
def test_real_cases_pass_without_the_packages_that_a_plain_image_lacks(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({ABSENT}))")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    path = tmp_path / "report.md"
    assert (
        report.main(["denoise", "lightning_fit", "--device=cpu", f"--output={path}", "--side=32", "--limit=600"]) == 0
    )
    assert "launch.tv_iterations ×" in rows_of(path)["denoise"][4]
    assert "- Device: cpu" in path.read_text("utf-8")


@pytest.mark.slow
def test_a_device_that_is_not_there_is_a_failure(tmp_path):
    assert report.main(["--device=cuda:99", f"--output={tmp_path / 'report.md'}"]) == 1
    assert rows_of(tmp_path / "report.md")["machine"][0].startswith("FAILED: raised")

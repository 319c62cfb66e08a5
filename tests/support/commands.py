"""Running `torchpdhg` in this process, and reading the pictures that it writes."""

import numpy as np

from torchpdhg.cli import main

RANDOM = np.random.default_rng(0)


def pixels(*shape, dtype=np.uint8):
    return RANDOM.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def run(*arguments):
    """Tests use one output again and again. `test_guard.py` has those of what may be replaced."""
    return main([*map(str, arguments), "--overwrite"])


def copy(source, target):
    """With weight 0 the pixels must come back as they were."""
    assert run("denoise", source, target, "--weight", 0) == 0
    return target


def failure(capsys, *arguments):
    capsys.readouterr()
    assert run(*arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def psnr(result, truth):
    return -10 * np.log10(np.mean((np.asarray(result, float) - truth) ** 2) / 255**2)

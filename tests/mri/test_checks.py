"""Cartesian k-space is centred, and what only looks like it is refused."""

import numpy as np
import pytest
import torch

from tests.support.cartesian_files import IMAGE, KSPACE, reconstruct, refusal, saved
from tests.support.scans import coil_images, phantom, relative_error, to_kspace


@pytest.mark.parametrize("shape", [(48, 48), (45, 47)])
@pytest.mark.parametrize("shift", ["kspace", "image", "both"])
def test_a_centre_in_the_corners(shift, shape, tmp_path, capsys):
    image = phantom(*shape)
    coils = coil_images(image)
    kspace = np.fft.fft2(coils if shift != "kspace" else np.fft.ifftshift(coils, (1, 2)), norm="ortho")
    source = saved(tmp_path, np.fft.fftshift(kspace, (1, 2)) if shift == "image" else kspace)
    assert relative_error(reconstruct(source), image) < 0.03
    assert f"--fftshift {shift}" in capsys.readouterr().err
    assert relative_error(reconstruct(source, "--fftshift", shift), image) < 0.03


def test_a_centre_that_cannot_be_told_names_the_flag(tmp_path, capsys):
    texture = 1 + 0.2 * np.random.default_rng(0).random((48, 48))
    assert "--fftshift both" in refusal(capsys, saved(tmp_path, np.fft.fft2(texture)))


def spokes():
    angles, radii = np.arange(60) * np.radians(111.246), np.arange(-24, 24)
    places = np.arange(-24, 24) / 48
    down, across = (
        np.exp(-2j * np.pi * np.multiply.outer(np.outer(radii, f(angles)), places)) for f in (np.sin, np.cos)
    )
    return np.einsum("rsh,chw,rsw->crs", down, coil_images(IMAGE), across, optimize=True)


def epi(reversed_lines):
    kspace = KSPACE.copy()
    kspace[..., 1::2] = kspace[:, ::-1, 1::2] if reversed_lines else np.exp(0.4j) * np.roll(kspace[..., 1::2], 1, 1)
    return kspace


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: coil_images(IMAGE), "holds images, not k-space"),
        (lambda: 0 * KSPACE, "all its samples are zero"),
        (lambda: torch.randn(4, 48, 48, dtype=torch.complex64).numpy(), "looks like noise"),
        (spokes, "radial spokes"),
        (lambda: to_kspace(coil_images(IMAGE), (-1,)), "already transformed"),
        (lambda: epi(True), "EPI"),
        (lambda: epi(False), "EPI"),
        (lambda: epi(False).swapaxes(1, 2)[:1], "EPI"),
    ],
)
def test_what_is_not_cartesian_kspace_is_refused(make, cause, tmp_path, capsys):
    assert cause in refusal(capsys, saved(tmp_path, make()))

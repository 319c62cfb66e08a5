"""The options of the pipelines are the flags of the commands."""

from dataclasses import dataclass

import numpy as np
import pytest

import torchpdhg as pdhg
from tests.support.cartesian_files import IMAGE, KSPACE
from tests.support.commands import run
from tests.support.exchange import exchange
from tests.support.scans import coil_images, write_fastmri
from torchpdhg.cli.parser import build_parser
from torchpdhg.pipelines import CTPipeline, MRIPipeline, ct, mri


@pytest.mark.parametrize(("command", "kind"), [("mri", MRIPipeline), ("ct", CTPipeline)])
def test_the_keywords_are_the_flags_with_their_defaults(command, kind):
    flags, pipeline = vars(build_parser().parse_args([command, "in", "out"])), kind()
    for name in flags.keys() - {"command", "input", "output", "overwrite", "format"}:
        assert getattr(pipeline, name) == (() if name == "skip" else flags[name]), name


@pytest.mark.parametrize("suffix", [".npy", ".nii.gz", ".tif", ".h5", ".cfl", ".dcm", ".gif"])
def test_a_command_and_its_call_write_the_same_file(suffix, tmp_path):
    write_fastmri(scan := tmp_path / "k.h5")
    for words, picture in [
        (["mri", scan, "--coils", 3, "--weight", 1e-8], mri(str(scan), coils=3, weight=1e-8)),
        (["ct", exchange(tmp_path), "--fbp", "--slices", "1:"], ct(exchange(tmp_path), fbp=True, slices="1:")),
    ]:
        assert run(*words, tmp_path / f"a{suffix}") == 0
        pdhg.io.write(tmp_path / f"b{suffix}", picture)
        if words[0] == "mri" or suffix != ".dcm":
            assert (tmp_path / f"a{suffix}").read_bytes() == (tmp_path / f"b{suffix}").read_bytes()


def test_doubts_are_warnings_and_name_keywords():
    with pytest.warns(UserWarning, match="as fftshift='kspace' does"):
        mri(np.fft.ifftshift(KSPACE, (1, 2)))
    with pytest.raises(pdhg.io.FileError, match=r"holds images, not k-space.*force=True"):
        mri(coil_images(IMAGE))
    assert mri(KSPACE, undersample=2, centre=12).figures["psnr"] > 30


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weight": -1}, "weight="),
        ({"fftshift": "yes"}, "fftshift"),
        ({"regularizer": "tw"}, "regularizer"),
        ({"model": "mri-lpd", "weight": 1}, "drop"),
        ({"model": pdhg.nn.TVLayer()}, "needs a MRIReconstructor"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_options_are_checked_before_any_work(options, cause):
    with pytest.raises(ValueError, match=cause):
        MRIPipeline(**options)


def test_a_pipeline_of_ones_own_may_add_a_plain_field():
    @dataclass(frozen=True, kw_only=True)
    class Own(CTPipeline):
        passes: int = 1

    assert Own(passes=2, size=8).describe("ct") == "ct size=8 passes=2"

"""The raw MRI protocol: every fourth column and the 24 central ones, with maps from those 24."""

from pathlib import Path
from typing import NamedTuple

import torch

import torchpdhg as pdhg
from torchpdhg.operators import Sense

FILES = ("mri_raw/espirit_brain_8ch.cfl", "mri_raw/pvdamp_brain_8ch.mat")
VALIDATION = ("mri_validation/loraks_mprage_4ch.npy", "mri_validation/moco_brain_7ch.npy")
OTHERS = ("chiew_brain_16ch.mat", "larson_brain_sag.mat", "twixtools_gre_phantom.dat", "scanhub_lowfield_phantom.mrd")
FULL_SCANS = (*FILES, *VALIDATION, *(f"mri_raw/{name}" for name in OTHERS))


class Case(NamedTuple):
    name: str
    kspace: torch.Tensor
    mask: torch.Tensor
    maps: torch.Tensor
    combined: torch.Tensor

    @property
    def reference(self):
        return self.combined.abs()

    def psnr(self, x):
        return float(-10 * (torch.as_tensor(x).cpu().abs() - self.reference.cpu()).square().mean().log10())

    def reconstruct(self, weight, **options):
        return pdhg.reconstruct_mri(self.kspace, weight, mask=self.mask, maps=self.maps, **options)


def read_slice(path):
    with pdhg.io.read_kspace(path) as scan:
        return scan.read(scan.slices // 2)


def cases(options, names=FILES, acceleration=4, kind="grappa", centre=24):
    for name in names:
        full = read_slice(options.data / name).to(options.device)
        full = full / pdhg.mri.root_sum_of_squares(full).max()
        mask = pdhg.mri.sampling_mask(full.shape[1:], acceleration, kind, centre=centre).to(options.device)
        maps = pdhg.estimate_maps(full * mask, mask)
        yield Case(Path(name).stem, full * mask, mask, maps, Sense(maps).adjoint(full))

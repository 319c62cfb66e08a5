"""The raw MRI protocol: every fourth column and the 24 central ones, with maps from those 24."""

from typing import NamedTuple

import torch

import torchpdhg as pdhg
from torchpdhg.io.kspace import open_scan
from torchpdhg.operators import Sense

FILES = ("espirit_brain_8ch.cfl", "pvdamp_brain_8ch.mat")


class Case(NamedTuple):
    name: str
    kspace: torch.Tensor
    mask: torch.Tensor
    maps: torch.Tensor
    reference: torch.Tensor

    def psnr(self, x):
        return float(-10 * (torch.as_tensor(x).cpu().abs() - self.reference.cpu()).square().mean().log10())

    def reconstruct(self, weight, **options):
        return pdhg.reconstruct_mri(self.kspace, weight, mask=self.mask, maps=self.maps, **options)


def cases(options):
    for name in FILES:
        with open_scan(options.data / "mri_raw" / name) as scan:
            full = scan.read(0).to(options.device)
        full = full / pdhg.mri.root_sum_of_squares(full).max()
        mask = pdhg.mri.sampling_mask(full.shape[1:], 4, centre=24).to(options.device)
        maps = pdhg.estimate_maps(full * mask, mask)
        yield Case(name.split(".")[0], full * mask, mask, maps, Sense(maps).adjoint(full).abs())

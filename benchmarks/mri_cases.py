"""MRI scans of real sizes, with 8 simulated coils and noise: a volume, a radial slice and a cine."""

from typing import Any, NamedTuple

import nibabel
import numpy as np
import scipy.io
import torch
from torch.nn import functional

import torchpdhg as pdhg
from torchpdhg.operators import NUFFT, Sense

VOLUME = "mri_volumes/val/patient19_study2_T1W.nii.gz"


class Case(NamedTuple):
    name: str
    call: Any
    kspace: torch.Tensor
    options: dict
    reference: torch.Tensor
    # The roots of the density weights of a trajectory.
    density: torch.Tensor | None = None

    def psnr(self, x):
        error = torch.as_tensor(x).abs().reshape(self.reference.shape) - self.reference
        return float(-10 * error.square().mean().log10())

    def reconstruct(self, weight=None, **options):
        return self.call(self.kspace, weight, **self.options, **options)


def add_noise(kspace, level):
    return kspace + level * torch.randn(kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0))


def read_volume(path, shape):
    """Magnitudes with a peak of 1, slices first."""
    volume = torch.from_numpy(np.asarray(nibabel.load(path).dataobj, np.float32)).permute(2, 0, 1)
    volume = functional.interpolate(volume[None, None], shape, mode="area")[0, 0]
    return volume / volume.max()


def simulate_volume_coils(shape, coils=8):
    """Two rings of coils, one towards each end of the first axis."""
    ends, depth = torch.arange(coils)[:, None] % 2 - 0.5, torch.linspace(-1, 1, shape[0])
    along = torch.polar(1 / (1 + (depth - ends).square()), 1.5 * depth * ends)
    maps = pdhg.mri.simulate_coils(shape[1:], coils)[:, None] * along[..., None, None]
    return maps / maps.abs().square().sum(0).sqrt()


def volume(folder, readout=2, shape=(48, 128, 128), noise=0.01, name=VOLUME, acceleration=5):
    truth, maps = read_volume(folder / name, shape), simulate_volume_coils(shape)
    plane = shape[:readout] + shape[readout + 1 :]
    mask = pdhg.mri.sampling_mask(plane, acceleration, "poisson", centre=min(plane) // 4).unsqueeze(readout)
    kspace = add_noise(Sense(maps, ndim=3)(truth[None, None])[0], noise) * mask
    return Case("Volume", pdhg.reconstruct_mri, kspace, {"maps": maps, "mask": mask, "ndim": 3}, truth)


def radial(folder, side=256, spokes=64, coils=8, noise=0.01, name=VOLUME):
    truth, maps = read_volume(folder / name, (48, side, side))[24], pdhg.mri.simulate_coils((side, side), coils)
    points = pdhg.mri.radial_trajectory((side, side), spokes, golden=True)
    kspace = add_noise(NUFFT(points, (side, side))(maps * truth), noise)
    options = {"maps": maps, "trajectory": points, "shape": (side, side)}
    areas = pdhg.mri.density_compensation(points, (side, side))
    density = (areas * areas.sum() / areas.square().sum()).clamp_max(1).sqrt()
    return Case("Radial", pdhg.reconstruct_mri, kspace, options, truth, density)


def cine(folder, frames=24, noise=0.01):
    images = scipy.io.loadmat(folder / "mri_dynamic/breathing_heart.mat")["Data_xy_t"][..., :frames]
    truth = torch.from_numpy(images / images.max()).float().permute(2, 0, 1).contiguous()
    maps = pdhg.mri.simulate_coils(truth.shape[1:], 8)
    masks = [pdhg.mri.sampling_mask(truth.shape[1:], 6, "random", centre=8, seed=n) for n in range(frames)]
    mask = torch.stack(masks)[:, None]
    kspace = add_noise(Sense(maps)(truth[:, None]), noise) * mask
    return Case("Cine", pdhg.reconstruct_dynamic_mri, kspace, {"maps": maps, "mask": mask}, truth)

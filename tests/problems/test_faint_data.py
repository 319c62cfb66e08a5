import pytest
import skimage.data
import torch

import torchpdhg as pdhg
from torchpdhg.operators import NUFFT, Convolution, Radon, Sense

KERNEL = torch.ones(3, 3) / 9
CALLS = {
    "denoise": pdhg.denoise,
    "deblur": lambda y: pdhg.deblur(y, KERNEL),
    "inpaint": lambda y: pdhg.inpaint(y, torch.arange(40) % 4 > 0),
    "reconstruct": lambda y: pdhg.reconstruct(Convolution(KERNEL), y),
    "learned": lambda y: pdhg.denoise(y, regularizer="learned"),
    "denoiser": lambda y: pdhg.deblur(y, KERNEL, regularizer=pdhg.PlugAndPlay("denoise-lpd", steps=3)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("scale", [1e-18, 1e-30, 1e20])
def test_data_whose_squares_leave_float32_are_solved_as_any_others(name, scale):
    x = Convolution(KERNEL)(torch.from_numpy(skimage.data.camera()[None, None, 100:140, 200:240] / 255).float())
    y = x + 0.03 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    usual, faint = CALLS[name](torch.cat([y, scale * y])).x
    assert faint.dtype == torch.float32
    assert (faint / scale - usual).norm() < 0.05 * (usual - y).norm()


def state_scans():
    x = torch.nn.functional.pad(torch.from_numpy(skimage.data.camera()[100:120, 200:220] / 255).float(), [6] * 4)
    angles, points, matrix = torch.arange(20) * torch.pi / 20, 32 * torch.rand(900, 2) - 16, torch.randn(20, 30)
    maps, mask = pdhg.mri.simulate_coils((32, 32), 4), pdhg.mri.sampling_mask((32, 32), 2, "grappa", centre=12)
    image = x[None, None].to(torch.complex64)
    kspace, samples, rays = Sense(maps)(image), NUFFT(points, (32, 32))(image), Radon(angles, 32)(x)
    kspace, samples, rays = (own + 0.02 * torch.randn_like(own) for own in (kspace, samples, rays))
    return {
        "mri": lambda c: pdhg.reconstruct_mri(c * kspace * mask, check=False),
        "series": lambda c: pdhg.reconstruct_dynamic_mri(c * kspace.expand(3, -1, -1, -1) * mask, maps=maps),
        "radial": lambda c: pdhg.reconstruct_mri(c * samples, trajectory=points, shape=(32, 32)),
        "ct": lambda c: pdhg.reconstruct_ct(c * rays, angles=angles, size=32),
        "lasso": lambda c: pdhg.lasso(matrix, c * matrix[:, 0], c),
    }


@pytest.mark.parametrize("name", ["mri", "series", "radial", "ct", "lasso"])
def test_scans_and_regressions_are_solved_at_any_scale(name):
    call = state_scans()[name]
    usual = call(1.0).x
    for scale in (1e-24, 1e20):
        assert (call(scale).x / scale - usual).norm() < 3e-3 * usual.norm()

import pytest
import skimage.data
import torch

import torchpdhg as pdhg
from torchpdhg.operators import Convolution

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
@pytest.mark.parametrize("scale", [1e-18, 1e-30])
def test_data_whose_squares_underflow_are_solved_as_any_others(name, scale):
    x = Convolution(KERNEL)(torch.from_numpy(skimage.data.camera()[None, None, 100:140, 200:240] / 255).float())
    y = x + 0.03 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    usual, faint = CALLS[name](torch.cat([y, scale * y])).x
    assert faint.dtype == torch.float32
    assert (faint / scale - usual).norm() < 0.05 * (usual - y).norm()

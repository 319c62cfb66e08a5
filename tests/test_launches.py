"""The main calls give the CPU's answers on the simulated GPU, in few launches and with no upload."""

import pytest
import torch

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate, use_cpu_kernels
from tests.support.simulated import on_simulated_cuda
from torchpdhg.operators import Convolution, Sense

MOST_LAUNCHES = {"denoise": 50, "deblur": 500, "mri": 600, "learned": 1400}


def build_call(name, device):
    torch.manual_seed(0)
    disc = (torch.linspace(-1, 1, 32)[:, None].hypot(torch.linspace(-1, 1, 32)) < 0.7).float()[None, None]
    noisy, kernel = disc + 0.1 * torch.randn_like(disc), torch.ones(5, 5) / 25
    blurred = Convolution(kernel)(disc) + 0.01 * torch.randn_like(disc)
    maps, mask = pdhg.mri.simulate_coils((32, 32), 4), pdhg.mri.sampling_mask((32, 32), 3, "grappa", centre=8)
    tensors = noisy, kernel, blurred, maps, mask, Sense(maps, mask)(noisy + 0j)
    noisy, kernel, blurred, maps, mask, kspace = (each.to(device) for each in tensors)
    return {
        "denoise": lambda: pdhg.denoise(noisy, 0.1),
        "deblur": lambda: pdhg.deblur(blurred, kernel, 1e-3, tol=1e-3),
        "mri": lambda: pdhg.reconstruct_mri(kspace, 0.03, mask=mask, maps=maps, tol=1e-3),
        "learned": lambda: pdhg.deblur(blurred, kernel, noise=0.01, regularizer="learned", tol=1e-3),
    }[name]


@pytest.mark.parametrize("name", MOST_LAUNCHES)
@on_simulated_cuda
def test_a_warm_call_makes_few_launches(name):
    expected, call = build_call(name, "cpu")(), build_call(name, "cuda")
    with use_cpu_kernels():
        call()
        with simulate() as counts:
            found = call()
    assert counts.launches <= MOST_LAUNCHES[name] and not counts.uploads, counts
    assert (found.status, found.iterations.tolist()) == (expected.status, expected.iterations.tolist())
    torch.testing.assert_close(found.x.cpu(), expected.x, rtol=0, atol=1e-4)

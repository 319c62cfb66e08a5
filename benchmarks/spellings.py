"""One problem written in several ways, and a user's own SENSE function beside `reconstruct_mri`."""

from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, photograph, side_by_side, table
from torchpdhg.functions import L21, Conjugate, SquaredL2, TotalVariation
from torchpdhg.operators import Custom, Gradient, Identity


def spellings(options):
    y = noisy(photograph())[None, None].to(options.device)
    f, g, K = SquaredL2(y), L21(0.1), Gradient()
    ways = {
        "`SquaredL2(y), L21(0.1), Gradient()`": (f, g, K),
        "`0.1 * L21(1.0)`": (f, 0.1 * L21(1.0), K),
        "`SquaredL2().translated(y)`": (SquaredL2().translated(y), g, K),
        "`10 * SquaredL2(y), L21(1.0)`": (10 * f, L21(1.0), K),
        "`L21(1.0), 0.1 * Gradient()`": (f, L21(1.0), 0.1 * K),
        "`Conjugate(Conjugate(g))`": (f, Conjugate(Conjugate(g)), K),
        "`Gradient() @ Identity()`": (f, g, K @ Identity()),
        "Both terms stacked in g": (None, (g, f), (K, None)),
        "`TotalVariation(0.1)`": (f, TotalVariation(0.1), None),
    }
    times = side_by_side([partial(pdhg.solve, *terms, y) for terms in ways.values()])
    rows = [[name, milliseconds(time), f"{time / times[0]:.2f}×"] for name, time in zip(ways, times, strict=True)]
    table("TV denoising at 512×512", ["Spelling", "Time", "Over the first"], rows)


def own_sense(options):
    maps = pdhg.mri.simulate_coils((256, 256), 8).to(options.device)
    mask = pdhg.mri.sampling_mask((256, 256), 4, "grappa", centre=24).to(options.device)

    def sense(x):
        return mask * torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(maps * x, (2, 3)), norm="ortho"), (2, 3))

    kspace = mask * noisy(sense(photograph(256)[None, None].to(options.device)).cpu(), 0.005).to(options.device)
    ours = pdhg.reconstruct_mri(kspace, 0.002, maps=maps, tol=1e-4)
    own = pdhg.reconstruct(Custom(sense, like=ours.x), kspace, 0.002)
    table(
        "Iterations of 8-coil MRI",
        ["`reconstruct_mri`", "`reconstruct`"],
        [[int(ours.iterations), int(own.iterations)]],
    )


def run(options):
    spellings(options)
    own_sense(options)

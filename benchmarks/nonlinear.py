"""Coded phase retrieval and T2 mapping with default weights, beside their usual baselines tuned on the truth."""

import torch
from skimage import data, transform

import torchpdhg as pdhg
from benchmarks.common import photograph, quietly, table, timed
from torchpdhg.operators import FFT, Mask, Nonlinear

SIZE, PATTERNS, ECHOES = 64, 4, 8


def psnr(x, truth):
    return float(-10 * (x - truth).square().mean().log10())


def gerchberg_saxton(A, y, x):
    """Yield the iterates, which alternate between the measured moduli and real images that are not negative."""
    for _ in range(200):
        yield (x := (A.H(y * A(x).sgn()).real.mean(1, keepdim=True)).relu())


def retrieve_phase(name, noise):
    truth = photograph(SIZE, name)[None, None]
    A = FFT() @ pdhg.operators.Diagonal(torch.exp(2j * torch.pi * torch.rand(PATTERNS, SIZE, SIZE)))
    F = Nonlinear(lambda x: A(x.expand(-1, PATTERNS, -1, -1)).abs())
    y, start = F(truth) + noise * torch.randn(1, PATTERNS, SIZE, SIZE), torch.full_like(truth, 0.5)
    spread = pdhg.operators.Custom(lambda x: A(x.expand(-1, PATTERNS, -1, -1)), A.H)
    usual = max(gerchberg_saxton(spread, y, start), key=lambda x: psnr(x, truth))
    smoothed = max(psnr(pdhg.denoise(usual, noise * 2 ** (k / 2)).x, truth) for k in range(-8, 3))
    row = [name, noise, f"{psnr(usual, truth):.1f}", f"{smoothed:.1f}"]
    for prior in ("tv", "learned", pdhg.PlugAndPlay("denoise-lpd")):
        duration, solution = timed(lambda prior=prior: pdhg.reconstruct(F, y, start=start, regularizer=prior))
        row.append(f"{psnr(solution.x, truth):.1f} ({duration:.1f} s)")
    return row


def fit_decay(echoes, times):
    """Find each pixel's T2 by least squares, over a fine grid."""
    grid = torch.logspace(1, 2.7, 800)
    curves = torch.nn.functional.normalize(torch.exp(-times.view(1, -1) / grid[:, None]), dim=1)
    return grid[torch.einsum("te,ehw->thw", curves, echoes[0]).argmax(0)]


def map_t2(acceleration, noise):
    head = torch.from_numpy(transform.resize(data.shepp_logan_phantom(), (SIZE, SIZE), order=0)).float()
    inside, t2 = head > 0, 40 + 250 * head * (head < 0.5)
    times = 15.0 * torch.arange(1, ECHOES + 1).view(-1, 1, 1)
    lines = [pdhg.mri.sampling_mask((SIZE, SIZE), acceleration, "random", centre=6, seed=n) for n in range(ECHOES)]
    A = Mask(mask := torch.stack(lines).expand(-1, SIZE, SIZE)) @ FFT()
    F = A @ Nonlinear(lambda x: x[:, :1] * torch.exp(-times / x[:, 1:]))
    y = F(torch.stack([inside * (0.6 + 0.4 * head), t2])[None])
    y = y + noise * mask * torch.randn_like(y)

    def error(estimate):
        return float(100 * (estimate - t2)[inside].norm() / t2[inside].norm())

    def in_two_steps(prior):
        solves = (
            quietly(pdhg.reconstruct, A, y, noise * 2.0**k, regularizer=prior, bounds=(0, None), max_iter=1000)
            for k in range(-4, 2)
        )
        return min(error(fit_decay(solution.x, times)) for solution in solves)

    start = torch.tensor([1.0, 80.0]).view(1, 2, 1, 1).expand(-1, -1, SIZE, SIZE)
    # The fit of the baselines has the same least T2.
    least = torch.tensor([0.0, 10.0]).view(2, 1, 1)
    duration, ours = timed(lambda: pdhg.reconstruct(F, y, start=start, bounds=(least, None)))
    usual = (f"{in_two_steps(prior):.1f}" for prior in ("tv_aniso", "tv"))
    return [f"{acceleration}×", noise, *usual, f"{error(ours.x[0, 1]):.1f} ({duration:.1f} s)"]


@torch.no_grad()
def run(options):
    torch.manual_seed(0)
    rows = [retrieve_phase(name, noise) for name in ("camera", "astronaut") for noise in (0.03, 0.1)]
    header = ["Picture", "Noise", "Gerchberg-Saxton", "Then the best TV", "`tv`", "`learned`", "Plug-and-play"]
    table("Coded phase retrieval, PSNR in dB", header, rows)
    rows = [map_t2(*scan) for scan in [(4, 0.02), (6, 0.01)]]
    table("T2 mapping, error in %", ["Acceleration", "Noise", "TV on each echo", "Joint TV", "`Nonlinear`"], rows)

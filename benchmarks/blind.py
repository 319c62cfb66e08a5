"""Deblurring with an estimated kernel, beside the true kernel and deepinv's blind Richardson-Lucy."""

import itertools
import math

import numpy as np
import torch
from torch.nn import functional

import torchpdhg as pdhg
from benchmarks.common import quietly, table, timed
from torchpdhg.files.images import read_image

SIZE, BORDER, REACH = 25, 20, 9
# The peer's weights of TV, and the widths of its first kernel.
WEIGHTS, WIDTHS = (0.0, 3e-3, 2e-2), (1.0, 2.0)
# It runs in stretches, and is scored after each.
STRETCHES = (5, 10, 25, 60)


def score(result, sharp, steps=1):
    """The PSNR inside a border at the best shift, which is sought in `steps` parts of a pixel."""
    inside = (slice(BORDER, -BORDER),) * 2

    def measure(image):
        return float(-10 * (image - sharp)[inside].square().mean().log10())

    shifts = itertools.product(range(-REACH, REACH + 1), repeat=2)
    result = result.clamp(0, 1)
    spectrum = torch.fft.fft2(result.roll(max(shifts, key=lambda shift: measure(result.roll(shift, (0, 1)))), (0, 1)))
    down, across = (2j * math.pi * torch.fft.fftfreq(n) for n in sharp.shape)
    parts = itertools.product([part / steps for part in range(-(steps // 2), steps // 2 + 1)], repeat=2)
    return max(measure(torch.fft.ifft2(spectrum * (a * down[:, None] + b * across).exp()).real) for a, b in parts)


def read_shakes(folder):
    for picture, shake in itertools.product((1, 2), (1, 2, 3)):
        y, x = (
            read_image(folder / f"{name}.png").grey()[0, 0] for name in (f"shaken{picture}_{shake}", f"sharp{picture}")
        )
        yield (
            f"Picture {picture}, shake {shake}",
            y,
            x,
            torch.from_numpy(np.load(folder / f"kernel{shake}.npy")).float(),
        )


def draw_shake(size, random):
    """A smooth random path that fills a kernel of this size."""
    times = np.linspace(0, np.pi, 2000)[:, None]
    path = sum(
        random.normal(size=2) * np.cos(j * times + random.uniform(0, 2 * np.pi, 2)) / j**1.5 for j in range(1, 7)
    )
    path = (path - path.mean(0)) * (size // 2 - 1) / np.abs(path - path.mean(0)).max()
    down, across = np.maximum(1 - np.abs(path.T[..., None] + size // 2 - np.arange(size)), 0)
    return torch.from_numpy(down.T @ across / len(times)).float()


def simulate_shakes(folder, size):
    """Six test photographs, shaken, cropped to 256², and rounded to 8 bits after noise of 1%."""
    random = np.random.default_rng(size)
    for path in sorted(folder.iterdir())[::12]:
        x, kernel, crop = read_image(path).grey()[0], draw_shake(size, random), (0, slice(32, 288), slice(32, 288))
        y = pdhg.operators.Convolution(kernel)(x[None])[0][crop] + 0.01 * torch.from_numpy(
            random.normal(size=(256, 256))
        )
        yield path.name, (255 * y.clamp(0, 1)).round().float() / 255, x[crop], kernel


def score_ours(y, x, kernel, size):
    """The PSNR of y and of both results, at whole shifts and then at quarters, and the estimate's seconds."""
    duration, found = timed(lambda: pdhg.estimate_kernel(y, size))
    results = [y, *(pdhg.deblur(y, own).x for own in (found, kernel))]
    return [*(score(result, x, steps) for steps in (1, 4) for result in results), duration]


def run_peer(y, weight, width):
    """Yield the peer's image and kernel after each stretch. Its blur is circular, so it gets a tapered border."""
    import deepinv

    # Pictures of 255² become 320², a fast size for the FFT.
    pad, inside = [32, 33] * 2, (0, 0, slice(32, -33), slice(32, -33))
    rows, columns = (functional.pad(torch.ones(n), pad[:2]) for n in y.shape)
    for ramp in (rows, columns):
        ramp[:32], ramp[-33:] = torch.linspace(0, 1, 32), torch.linspace(1, 0, 33)
    extended = functional.pad(y[None, None], pad, mode="replicate")
    x = wide = torch.lerp(y.mean(), extended, torch.outer(rows, columns)).clamp_min(1e-3)
    bell = torch.exp(-0.5 * ((torch.arange(SIZE) - SIZE // 2) / width) ** 2)
    kernel = torch.outer(bell, bell)[None, None] / bell.sum() ** 2
    for count in STRETCHES:
        prior = {"x_prior": deepinv.optim.TVPrior(), "lambda_reg_x": weight} if weight else {}
        x, kernel = deepinv.optim.BlindRL(use_fft=True, max_iter=count, init=(x, kernel), **prior)(wide)
        yield x[inside].detach(), kernel[0, 0].detach()


def score_peer(shakes):
    """Tune the peer on the first picture, and stop it on each where its score is best."""

    def find_best(y, x, setting):
        return max(
            ((score(image, x), image, kernel) for image, kernel in run_peer(y, *setting)), key=lambda own: own[0]
        )

    settings = itertools.product(WEIGHTS, WIDTHS)
    best = max(settings, key=lambda setting: find_best(*shakes[0][1:3], setting)[0])
    rows = []
    for _, y, x, _ in shakes:
        duration, (_, image, kernel) = timed(lambda y=y, x=x: find_best(y, x, best))
        results = image, quietly(pdhg.deblur, y, kernel, as_given=True, padding="free").x
        rows.append([*(score(result, x, steps) for steps in (1, 4) for result in results), duration])
    title = f"deepinv's BlindRL, with a weight of TV and a first width of {best}"
    header = ["Its image", "`deblur` with its kernel", "Its image, at quarters", "`deblur`, at quarters", "Seconds"]
    table(title, header, [[f"{value:.2f}" for value in np.mean(rows, 0)]])


def run(options):
    header = [
        "",
        *(f"{name}{at}" for at in ("", ", at quarters") for name in ("Input", "Estimated", "True")),
        "Seconds",
    ]
    shakes = list(read_shakes(options.data / "camera_shake"))
    rows = {name: score_ours(*rest, SIZE) for name, *rest in shakes}
    rows["Mean"] = np.mean(list(rows.values()), 0)
    table("Real shakes", header, [[name, *(f"{value:.2f}" for value in row)] for name, row in rows.items()])
    lines = []
    for size in (19, 35):
        own = np.array([score_ours(*rest, size + 4) for _, *rest in simulate_shakes(options.data / "bsd68", size)])
        lines.append([size, *(f"{value:.2f}" for value in (*own.mean(0), (own[:, 4] - own[:, 3]).min()))])
    table("Simulated shakes", [*header, "Least gain"], lines)
    score_peer(shakes)

"""Default calls on real photographs, beside scikit-image and BM3D at their best levels."""

import importlib.util

import numpy as np
import torch
from skimage import restoration

import torchpdhg as pdhg
from benchmarks.common import table
from benchmarks.models import psnr
from torchpdhg.files.images import read_image

# The peers' levels, out of 255. They are tried on every seventh photograph.
LEVELS = (3, 4.5, 7, 10, 14, 20, 28)
# BM3D takes 20 s on a whole photograph, so the peers get only this part.
MIDDLE = (..., slice(160, 352), slice(160, 352))


def read_pairs(options):
    shots = sorted((options.data / "camera_noise" / "test").glob("*_real.JPG"))
    paths = [(shot, shot.with_name(shot.name.replace("_real", "_mean"))) for shot in shots]
    return [[read_image(path).pixels.reshape(3, 512, 512) for path in pair] for pair in paths]


def measure_gains(denoise, pairs):
    return np.array([psnr(denoise(y), x) - psnr(y, x) for y, x in pairs])


def list_peers():
    colour = {"channel_axis": -1}
    peers = {
        "scikit-image, TV": lambda y, s: restoration.denoise_tv_chambolle(y, s, **colour),
        "scikit-image, wavelets": lambda y, s: restoration.denoise_wavelet(y, s, convert2ycbcr=True, **colour),
        "scikit-image, non-local means": lambda y, s: restoration.denoise_nl_means(y, 5, 6, s, **colour),
    }
    if importlib.util.find_spec("bm3d"):
        peers["BM3D for colour"] = importlib.import_module("bm3d").bm3d_rgb
    return peers


def score_peer(name, peer, pairs):
    def at(level):
        return lambda y: torch.from_numpy(peer(y.movedim(0, -1).numpy(), level / 255)).movedim(-1, 0)

    middles = [(y[MIDDLE], x[MIDDLE]) for y, x in pairs]
    best = max(LEVELS, key=lambda level: measure_gains(at(level), middles[::7]).mean())
    return [name, best, f"{measure_gains(at(best), middles).mean():.2f}", "", ""]


def score_ours(pairs, device):
    grey, colour = (pdhg.load(name).to(device) for name in ("denoise-lpd", "denoise-colour"))
    ways = {"`denoise`, TV": lambda y: pdhg.denoise(y).x, "`denoise-lpd`": grey, "`denoise-colour`": colour}
    rows = []
    for name, way in ways.items():
        results = [(way(y.to(device)).cpu(), y, x) for y, x in pairs]
        middle, whole = (
            np.array([psnr(z[part], x[part]) - psnr(y[part], x[part]) for z, y, x in results]) for part in (MIDDLE, ...)
        )
        rows.append([name, "Estimated", *(f"{gain:.2f}" for gain in (middle.mean(), whole.mean(), whole.min()))])
    return rows


@torch.no_grad()
def run(options):
    pairs = read_pairs(options)
    rows = score_ours(pairs, options.device) + [score_peer(*peer, pairs) for peer in list_peers().items()]
    title = f"{len(pairs)} photographs of {np.mean([psnr(*pair) for pair in pairs]):.2f} dB"
    table(title, ["Method", "Level, of 255", "Gain in the middle", "On the whole picture", "Least on one"], rows)

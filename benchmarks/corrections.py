"""Flaws added to real scans, and what our corrections and our peers' leave of them."""

import importlib.util
import warnings

import numpy as np
import scipy.ndimage
import torch

import torchpdhg as pdhg
from benchmarks import bart
from benchmarks.common import table
from benchmarks.scans import read_slice
from tests.support import flaws
from torchpdhg.operators import NUFFT, Radon
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad

BRAINS = ("espirit_brain_8ch.cfl", "pvdamp_brain_8ch.mat", "chiew_brain_16ch.mat")
DELAYS = ([[0.6, 0], [0, 0.6]], [[0.3, 0.1], [0.1, -0.8]], [[1.5, 0.2], [0.2, 1.0]])


def maps(options):
    rows = []
    for name in BRAINS:
        whole, scores = centred_ifft(read_slice(options.data / "mri_raw" / name)), []
        for coils in (whole, flaws.folded(whole, 0.95)):
            truth = coils.norm(dim=0).numpy()
            kspace, tissue = (
                centred_fft(coils) * pdhg.mri.sampling_mask(truth.shape, 4, "grappa", centre=24),
                truth > 0.05 * truth.max(),
            )
            for sets in (1, None):
                error = (np.abs(pdhg.pipelines.mri(kspace, sets=sets, force=True).array) - truth)[tissue] / truth.max()
                scores.append(f"{-10 * np.log10(np.mean(error**2)):.2f}")
        rows.append([name, *scores])
    table("Coil maps", ["PSNR in tissue", "One set", "Chosen", "Folded, one set", "Folded, chosen"], rows)


def in_barts_order(kspace, points):
    return np.pad(points.numpy(), [(0, 0), (0, 0), (0, 1)]).T, kspace.numpy().T[None]


def barts_error(kspace, points, delays):
    """The best of its two methods and of three regions for RING. It counts in samples, and names y first."""
    errors = []
    for flags in ("", "-R", "-R -r 3", "-R -r 6"):
        if words := bart.printed(f"estdelay {flags}", *in_barts_order(kspace, 2 * points)).split():
            yy, xx, xy = words[-1].split(":")
            errors.append(np.abs(np.array([[xx, xy], [xy, yy]], float) - delays).max())
    return np.nanmin(errors)


def delays(options):
    coils = crop_or_pad(centred_ifft(read_slice(options.data / "mri_raw" / BRAINS[0])), (256, 256))
    coils, rows = coils / coils.norm(dim=0).max(), []
    for count, turn in [(25, 180), (25, 360), (101, 180), (100, None)]:
        points, errors = flaws.spokes(256, count, turn), []
        for true in DELAYS:
            kspace = NUFFT(flaws.delayed(points, true), (256, 256))(coils[None])[0]
            kspace = kspace + 0.01 * torch.randn(
                kspace.shape, dtype=kspace.dtype, generator=torch.Generator().manual_seed(0)
            )
            ours = float((pdhg.mri.estimate_delays(kspace, points) - torch.tensor(true)).abs().max())
            errors.append([ours, barts_error(kspace, points, true) if bart.installed() else np.nan])
        rows.append(
            [f"{count} over {turn}°" if turn else f"{count} golden", *(f"{own:.4f}" for own in np.max(errors, 0))]
        )
    table("Gradient delays", ["Spokes", "Our largest error", "`bart estdelay`"], rows)


def heart(options):
    scan = pdhg.io.read_kspace(options.data / "mri_noncartesian/radial_heart_12ch.mat", matrix=256)
    images = {
        f"Ours, skip={skip}": pdhg.pipelines.mri(scan, skip=skip).array
        for skip in [(), "streaks", ("delays", "streaks")]
    }
    points, kspace = in_barts_order(*scan.read())
    for steps in (8, 10, 12):
        images[f"`bart nlinv -i {steps}`"] = bart.on_arrays(f"nlinv -i {steps} -t", points, kspace).squeeze()
    # The outline is that of BART's default, so it favours that.
    theirs = np.abs(images["`bart nlinv -i 8`"])
    body = scipy.ndimage.binary_closing(
        scipy.ndimage.gaussian_filter(theirs, 2) > 0.1 * np.percentile(theirs, 99), iterations=8
    )
    body = scipy.ndimage.binary_dilation(scipy.ndimage.binary_fill_holes(body), iterations=4)
    levels = {
        name: np.sqrt(np.mean(np.abs(x[~body]) ** 2) / np.mean(np.abs(x[body]) ** 2)) for name, x in images.items()
    }
    table("Streaks", ["Heart", "Level outside the body"], [[name, f"{level:.1%}"] for name, level in levels.items()])


def head(options):
    slices = pdhg.io.read_image(sorted((options.data / "ct_slices").iterdir())[2]).pixels
    return torch.nn.functional.avg_pool2d((slices / 1000 + 1).clamp_min(0), 2)[0, 0]


def sinograms(options):
    for name, file in [("Tooth", "tooth.h5"), ("Disc", "htc2022_tb_full.mat")]:
        pipeline = pdhg.pipelines.CTPipeline(slices=-1, skip=("stripes", "zingers"))
        (row,) = pipeline.correct(survey := pipeline.survey(options.data / "ct" / file))
        yield name, row.values.numpy(), {"angles": survey.scan.angles, "centre": row.centre, **survey.scan.geometry}
    angles = torch.arange(360) * torch.pi / 360
    exact = Radon(angles, 256, detectors=280)(head(options)).numpy()
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-2 * exact / exact.max()))
    yield "Head", -np.log(counts / 1e5).astype(np.float32), {"angles": angles, "centre": 139.5}


def stripes(options):
    from algotom.prep.removal import remove_all_stripe

    columns = {}
    for name, clean, geometry in sinograms(options):
        flawed = {"none added": clean} | flaws.stripes(clean, 0.1)
        ours = [
            pdhg.ct.remove_stripes(pdhg.ct.fill_dead_columns(own), centre=geometry["centre"]) for own in flawed.values()
        ]
        theirs = [remove_all_stripe(own.copy()) for own in flawed.values()]
        every = [clean, *flawed.values(), *ours, *theirs]
        truth, *pictures = (pdhg.ct.filtered_back_projection(own, **geometry) for own in every)
        errors = np.reshape([100 * float((own - truth).norm() / truth.norm()) for own in pictures], (3, -1))
        columns[name] = [" / ".join(f"{own:.1f}" for own in three) for three in errors.T]
    table(
        "Stripes", ["Error in %: flawed / ours / algotom", *columns], list(zip(flawed, *columns.values(), strict=True))
    )


def tooth(options):
    with pdhg.io.read_projections(options.data / "ct/tooth.h5") as scan:
        counts, flats, darks = (np.asarray(own)[:, 0] for own in (scan.data, scan.flats, scan.darks))
    flawed = {f"Zingers of {height} flats": flaws.zingers(counts, flats.mean(0), height) for height in (0.2, 0.8)}
    flawed["A column 10% off"] = counts * (1 - 0.1 * (np.arange(640) == 350))
    flawed["A beam that fades by 15%"] = (counts - darks.mean(0)) * np.linspace(1, 0.85, 181)[:, None] + darks.mean(0)
    clean, *pictures = (
        pdhg.pipelines.ct(own, angles=scan.angles, flat=flats, dark=darks).array for own in [counts, *flawed.values()]
    )
    changes = (f"{np.linalg.norm(own - clean) / np.linalg.norm(clean):.2%}" for own in pictures)
    table("Flaws in the default picture", ["Tooth", "Change of the picture"], list(zip(flawed, changes, strict=True)))


def weights(options):
    image, rows = head(options), []
    for views, photons, width, blur in [
        (180, 1e5, 128, 0),
        (180, 100, 128, 0),
        (360, 300, 128, 0.8),
        (180, 2000, 64, 0),
    ]:
        angles = torch.arange(views) * torch.pi / views
        exact = Radon(angles, 256, detectors=2 * width, pixel=0.5, detector_pixel=0.5)(image)
        scale, margin = 3 / exact.max(), (128 - width) // 2
        counts = np.random.default_rng(0).poisson(photons * torch.exp(-scale * exact).unflatten(1, (-1, 2)).mean(2))
        counts = scipy.ndimage.gaussian_filter1d(1.0 * counts, blur or 1e-3).astype(np.float32)
        truth = torch.nn.functional.avg_pool2d(scale * image[None], 2)[0, margin : 128 - margin, margin : 128 - margin]
        settings = {"angles": angles, "flat": photons, "centre": (width - 1) / 2, "tol": 2e-3}
        weight = float(pdhg.reconstruct_ct(counts, **settings).weight)
        errors = [
            pdhg.reconstruct_ct(counts, weight * 2**step, **settings).x - truth for step in (0, -1, -0.5, 0.5, 1, 2)
        ]
        # No method fixes the level of a truncated scan.
        scores = [float(20 * (truth.max() / own.std()).log10()) for own in errors]
        kind = ", blurred" * bool(blur) + ", truncated to half" * (width < 128)
        rows.append([f"{views} views of {photons:g} photons{kind}", f"{scores[0]:.1f}", f"{max(scores):.1f}"])
    table("The default weight", ["PSNR of a head", "Default weight", "Best weight"], rows)


def run(options):
    parts = [
        maps,
        delays,
        *[heart] * bart.installed(),
        *[stripes] * bool(importlib.util.find_spec("algotom")),
        tooth,
        weights,
    ]
    with warnings.catch_warnings(action="ignore"):
        for part in parts:
            part(options)

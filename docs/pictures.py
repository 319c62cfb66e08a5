"""Draw each task page's picture from the variables that the page's own code leaves: `python -m docs.pictures`."""

import contextlib
import re
import sys
import tempfile
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from tests.support.exchange import exchange
from tests.support.scans import write_fastmri

DOCS = Path(__file__).parent
# For each page: the variable that holds the true image, and a title for each variable that is shown.
PANELS = {
    "denoise": ("clean", {"noisy": "Noisy", "tv": "TV", "tgv": "TGV", "learned": "denoise-lpd"}),
    "deblur": ("clean", {"blurred": "Blurred", "sharp": "Deblurred", "damaged": "70% lost", "filled": "Inpainted"}),
    "priors": ("clean", {"blurred": "Blurred", "tv": "TV", "learned": "Learned", "plugged": "Plug-and-play"}),
    "mri": ("head", {"zero_filled": "Zero-filled", "tv": "TV", "learned": "mri-lpd", "head": "Original"}),
    "non_cartesian": ("head", {"points": "Trajectory", "gridded": "Gridding", "tv": "TV", "head": "Original"}),
    "ct": ("phantom", {"sinogram": "Sinogram", "direct": "Back-projection", "tv": "TV", "phantom": "Original"}),
    "cone_beam": ("volume", {"projections": "A projection", "direct": "FDK", "tv": "TV", "volume": "Original"}),
    "deconvolution": ("cell", {"counts": "Counts", "light": "Deconvolved", "cell": "Original"}),
    "corrections": ("phantom", {}),
    "uncertainty": ("clean", {}),
    "operators": ("image", {"coarse": "Coarse", "fine": "Restored", "doubled": "Doubled", "single": "Restored"}),
    "functions": ("clean", {"y": "Speckle", "ordinary": "Ordinary TV", "despeckled": "Own term", "clean": "Original"}),
    "nonlinear": ("clean", {"usual": "Gerchberg-Saxton", "tv": "TV", "learned": "Learned", "clean": "Original"}),
    "training": ("clean", {"noisy": "Streaks", "shipped": "Shipped", "tuned": "Fine-tuned", "clean": "Original"}),
    "learning_operators": (
        "head",
        {"drawn": "Variable density", "by_drawn": "TV", "lines": "Learned", "by_lines": "TV"},
    ),
    "deploy": ("clean", {"noisy": "Noisy", "restored": "denoise-colour", "clean": "Original"}),
}
# Some pages have further pictures, which are described in the same way.
FURTHER_ROWS = {
    "nonlinear": ["t2"],
    "deblur": ["blind"],
    "denoise": ["camera"],
    "learning_operators": ["learned_trajectory"],
}
ROWS = PANELS | {
    "t2": ("t2", {"two_steps": "TV, then a fit", "direct": "Nonlinear", "t2": "Original"}),
    "learned_trajectory": (
        "head",
        {"spokes": "Golden angle", "by_spokes": "TV", "curves": "Learned", "by_curves": "TV"},
    ),
    "camera": ("scene", {"shot": "Camera noise", "smoothed": "TV", "developed": "denoise-colour", "scene": "Original"}),
    "blind": ("still", {"shaken": "Shaken", "trail": "True kernel", "found": "Estimated", "steadied": "Deblurred"}),
}
# The README's picture shows each of these before and after.
GALLERY = {
    "Denoise": ("deploy", "noisy", "restored"),
    "Deblur": ("deblur", "blurred", "sharp"),
    "MRI": ("mri", "zero_filled", "tv"),
    "CT": ("ct", "direct", "tv"),
}
# The page on flawed scans shows each of these without its correction and with it.
CORRECTED = {
    "Gradient delays": ("delayed", "undelayed"),
    "Folded tissue": ("one_set", "two_sets"),
    "Stripes and zingers": ("ringed", "clean"),
    "A leaning axis": ("leaning", "upright"),
}
# The share of the true image's peak that is shown as white, where it is not all of it.
WINDOWS = {"ct": 0.5}
# The axis across which a page's volumes are cut in the middle.
CUTS = {"cone_beam": 0, "deconvolution": 1}


def code_blocks(page, language):
    pattern = rf"```{language}\n(.*?)```"
    return [textwrap.dedent(block) for block in re.findall(pattern, page.read_text("utf-8"), re.DOTALL)]


def run_page(page):
    """The variables that its Python blocks leave. They run in a temporary folder that holds two small scans."""
    names = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        exchange(Path()).rename("tomo.h5")
        write_fastmri("scan.h5", slices=1)
        for block in code_blocks(page, "python"):
            exec(block, names)
    return names


def show(axis, page, names, name, title):
    image, truth = (names[each].detach().squeeze() for each in (name, ROWS[page][0]))
    if page in CUTS:
        image, truth = (own.select(CUTS[page], own.shape[CUTS[page]] // 2) for own in (image, truth))
    if name in ("points", "spokes", "curves"):
        axis.plot(*image.permute(2, 1, 0), "k", linewidth=0.4)
    elif name in ("drawn", "lines"):
        axis.imshow(image[None], "gray", aspect="auto", interpolation="nearest")
    elif name in ("trail", "found"):
        axis.imshow(torch.nn.functional.pad(image, [(len(names["found"]) - len(image)) // 2] * 4), "gray")
    elif name in ("sinogram", "projections"):
        axis.imshow(image, "gray", aspect="auto")
    else:
        shades = (image / (truth.max() * WINDOWS.get(page, 1))).clamp(0, 1)
        axis.imshow(shades.movedim(0, -1) if shades.ndim == 3 else shades, "gray", vmin=0, vmax=1)
    if title and page not in CUTS and image.shape == truth.shape and not torch.equal(image, truth):
        title += f", {float(20 * (truth.max() / (image - truth).square().mean().sqrt()).log10()):.1f} dB"
    axis.set(title=title, box_aspect=1)
    axis.axis("off")


def save(figure, path):
    figure.savefig(path, dpi=100)
    plt.close(figure)


def draw_corrections(names, folder):
    figure, axes = plt.subplots(2, len(CORRECTED), figsize=(2.3 * len(CORRECTED), 4.85), layout="constrained")
    for column, (title, pair) in zip(axes.T, CORRECTED.items(), strict=True):
        for axis, name in zip(column, pair, strict=True):
            axis.imshow(abs(names[name].array), "gray", vmin=0, vmax=0.5 * abs(names[pair[1]].array).max())
            axis.axis("off")
        column[0].set_title(title)
    save(figure, folder / "corrections.png")


def draw_uncertainty(names, folder):
    figure, axes = plt.subplots(1, 4, figsize=(9.8, 2.55), layout="constrained")
    solution, errors = names["solution"], {"cmap": "magma", "vmax": 0.15}
    panels = {
        "Blurred": (names["blurred"], {"cmap": "gray", "vmax": 1}),
        "Restored": (solution.x, {"cmap": "gray", "vmax": 1}),
        "Standard deviation": (solution.std, errors),
        "True error": (names["error"], errors),
    }
    for axis, (title, (image, style)) in zip(axes, panels.items(), strict=True):
        shown = axis.imshow(image.numpy(), vmin=0, **style)
        axis.set(title=title)
        axis.axis("off")
    figure.colorbar(shown, ax=axes[2:], shrink=0.85)
    save(figure, folder / "uncertainty.png")


def draw_page(page, names, folder):
    if page == "uncertainty":
        return draw_uncertainty(names, folder)
    if page == "corrections":
        return draw_corrections(names, folder)
    for row in [page, *FURTHER_ROWS.get(page, ())]:
        titles = ROWS[row][1]
        figure, axes = plt.subplots(1, len(titles), figsize=(2.65 * len(titles), 3.05), layout="constrained")
        for axis, (name, title) in zip(axes, titles.items(), strict=True):
            show(axis, row, names, name, title)
        save(figure, folder / f"{row}.png")
    if page == "priors":
        draw_filters(names["filters"].detach(), names["smoothing"], folder)


def draw_filters(filters, smoothing, folder):
    figure, (left, right) = plt.subplots(1, 2, figsize=(6.4, 3.4), layout="constrained")
    framed = torch.nn.functional.pad(filters / filters.abs().amax((1, 2), keepdim=True), [0, 1, 0, 1], value=torch.nan)
    left.imshow(torch.cat([torch.cat(list(row), 1) for row in framed.split(5)]), "gray")
    right.imshow(smoothing, "gray")
    for axis, title in [(left, "Filters"), (right, "Weights")]:
        axis.set(title=title)
        axis.axis("off")
    save(figure, folder / "filters.png")


def draw_gallery(results, folder):
    figure, axes = plt.subplots(2, len(GALLERY), figsize=(2.3 * len(GALLERY), 4.85), layout="constrained")
    for (above, below), (title, (page, before, after)) in zip(axes.T, GALLERY.items(), strict=True):
        show(above, page, results[page], before, "")
        show(below, page, results[page], after, "")
        above.set_title(title)
    save(figure, folder / "gallery.png")


if __name__ == "__main__":
    results = {}
    for page in sys.argv[1:] or PANELS:
        results[page] = run_page(DOCS / f"{page}.md")
        draw_page(page, results[page], DOCS / "pictures")
    if all(page in results for page, *_ in GALLERY.values()):
        draw_gallery(results, DOCS / "pictures")

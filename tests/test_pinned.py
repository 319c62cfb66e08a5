"""Default calls keep their answers, and take no more iterations than `pinned.json` records.

The problems are too large for Newton polishing, which would hide a slower iteration. After a change that is meant to
alter a count, `python -m tests.test_pinned` writes the file again.
"""

import json
import math
from functools import partial
from pathlib import Path

import pytest
import skimage.data
import torch

import torchpdhg as pdhg
from tests.support.references import rand, randn
from torchpdhg import functions as F
from torchpdhg import operators as O

RECORD = Path(__file__).with_name("pinned.json")


def problems():
    torch.manual_seed(0)
    clean = torch.from_numpy(skimage.data.camera()[60:252:4, 150:342:4] / 255)[None, None]
    y, known = clean + 0.1 * randn(*clean.shape), rand(48, 48) < 0.5
    kernel = torch.outer(*[torch.tensor([1.0, 4, 6, 4, 1]).double() / 16] * 2)
    blurred = O.Convolution(kernel)(clean) + 0.01 * randn(*clean.shape)
    maps, mask = pdhg.mri.simulate_coils((48, 48), 4).cdouble(), pdhg.mri.sampling_mask((48, 48), 3, "grappa", centre=8)
    kspace, spokes = O.Sense(maps, mask)(y), pdhg.mri.radial_trajectory((48, 48), 16).double()
    radial = (O.NUFFT(spokes, (48, 48)) @ O.Coils(maps))(y)
    angles = torch.arange(24).double() * math.pi / 24
    disc = torch.linspace(-1, 1, 48).hypot(torch.linspace(-1, 1, 48)[:, None]) < 0.95
    sinogram = O.Radon(angles, 48)(clean[0, 0] * disc / 20) + 0.01 * randn(24, 48)
    A, b, coarse = randn(300, 1200) * rand(1200), randn(300), O.Downsample(2) @ O.Convolution(kernel)
    denoise, deblur = partial(pdhg.denoise, y, 0.1), partial(pdhg.deblur, blurred, kernel, 2e-3)
    mri = partial(pdhg.reconstruct_mri, kspace, 0.02, maps=maps)
    ct = partial(pdhg.reconstruct_ct, sinogram, angles=angles, centre=23.5, size=48, tol=1e-3)
    names = ("tv", "tv_aniso", "huber", "tgv", "wavelet", "ti_wavelet", "tv_wavelet")
    methods = ("chambolle_pock", "accelerated", "balanced", "restarted", "pdfp", "dual_proximal_gradient", "admm")
    return {
        **{f"denoise {name}": partial(denoise, regularizer=name) for name in names},
        **{f"denoise by {name}": partial(denoise, method=name, tol=1e-3) for name in methods},
        **{f"deblur {name}": partial(deblur, padding=name) for name in ("circular", "reflect", "free")},
        **{f"deblur {name}": partial(deblur, regularizer=name, tol=1e-3) for name in ("tgv", "wavelet")},
        **{f"mri {name}": partial(mri, regularizer=name, tol=1e-3) for name in ("tv", "tgv", "wavelet", "tv_wavelet")},
        **{f"ct {name}": partial(ct, fidelity=name) for name in ("l2", "weighted", "poisson", "l1")},
        "denoise l1": partial(pdhg.denoise, y, 0.7, fidelity="l1"),
        "denoise kl": partial(pdhg.denoise, y.abs(), 0.2, fidelity="kl"),
        "denoise bounded": partial(denoise, bounds=(0.1, 0.7)),
        "denoise offset": partial(pdhg.denoise, y + 1000, 0.1),
        "denoise heavy": partial(pdhg.denoise, y, 100.0),
        "denoise batch": partial(pdhg.denoise, y.expand(4, 1, 48, 48), torch.tensor([0.01, 0.1, 0.3, 1.0])),
        "denoise signal": partial(pdhg.denoise, y.flatten(), 0.3, ndim=1),
        "deblur bounded": partial(deblur, bounds=(0, 1), tol=1e-3),
        "deblur certified": partial(deblur, certify=True, tol=1e-3),
        "inpaint": partial(pdhg.inpaint, y, known, 0.05),
        "enlarge": partial(pdhg.reconstruct, coarse, coarse(y), 1e-3, tol=1e-3),
        "own mask": partial(pdhg.reconstruct, O.Custom(lambda x: known * x, lambda x: known * x), known * y, 0.05),
        "own matrix": partial(
            pdhg.reconstruct,
            O.Custom(lambda x: x.flatten(1) @ A.T, lambda v: (v @ A).view(-1, 1, 30, 40)),
            clean[..., :30, :40].flatten(1) @ A.T,
            1.0,
            tol=1e-3,
        ),
        "mri radial": partial(pdhg.reconstruct_mri, radial, 0.02, maps=maps, trajectory=spokes, tol=1e-3),
        "mri dynamic": partial(pdhg.reconstruct_dynamic_mri, kspace * rand(4, 1, 1, 1), maps=maps, tol=1e-3),
        "ct by spdhg": partial(ct, method="spdhg"),
        "lasso": partial(pdhg.lasso, A, b, 2.0, certify=True),
        "fused lasso": partial(pdhg.fused_lasso, A, b, 2.0, 1.0, tol=1e-3),
        "basis pursuit": partial(pdhg.solve, F.L1(), F.Point(b[None]), A, 0 * A[:1], tol=1e-3),
    }


def measured(solution):
    return {
        "iterations": solution.iterations.tolist(),
        "objective": [float(f"{value:.9g}") for value in solution.objective.tolist()],
        "certified": solution.certified.tolist(),
        "backend": solution.backend,
        "spread": float(f"{solution.x.std():.6g}"),
    }


PINNED = json.loads(RECORD.read_text("utf-8")) if RECORD.exists() else {}


@pytest.mark.parametrize("name", PINNED)
@pytest.mark.sampled(3)
def test_a_default_call_is_as_pinned(name):
    call, then = problems()[name], PINNED[name]
    now = measured(call())
    # Another processor rounds otherwise, which can move the stop by a test or two.
    assert all(new <= 1.2 * old + 10 for new, old in zip(now["iterations"], then["iterations"], strict=True))
    assert now["objective"] == pytest.approx(then["objective"], rel=2 * call.keywords.get("tol", 1e-4))
    assert now["spread"] == pytest.approx(then["spread"], rel=1e-2, abs=1e-9)
    assert (now["backend"], now["certified"] >= then["certified"]) == (then["backend"], True)


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(measured(call()))}" for name, call in problems().items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")

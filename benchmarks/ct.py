"""CT beside ASTRA's CPU projector and ODL's PDHG, stochastic PDHG beside the plain one, and two real discs."""

import math
from functools import partial

import numpy as np
import scipy.io
import skimage.data
import skimage.filters
import skimage.transform
import torch

import torchpdhg as pdhg
from benchmarks.common import noisy, table, timed, trace
from benchmarks.ratios.rows import HEADER, faster, peer, to_their_objective
from torchpdhg.operators import Gradient, Radon

SIZE, VIEWS, NOISE, WEIGHT = 512, 180, 0.5, 4.0
ODL_ITERATIONS, ACCURACY = 100, 1e-2
ANGLES = torch.arange(VIEWS, dtype=torch.float64) * math.pi / VIEWS
HELSINKI = {
    "size": 512,
    "pixel": 0.148322,
    "detector_pixel": 0.2,
    "source_distance": 410.66,
    "detector_distance": 143.08,
}


def projectors(A, x, y):
    if (astra := peer("astra")) is None:
        return []
    beam, volume = astra.create_proj_geom("parallel", 1.0, SIZE, ANGLES.numpy()), astra.create_vol_geom(SIZE, SIZE)
    theirs = astra.OpTomo(astra.create_projector("linear", beam, volume))
    return [
        faster("Forward", partial(A, x), "ASTRA, `linear`", partial(theirs.FP, x.cpu().numpy())),
        faster("Back", partial(A.adjoint, y), "ASTRA, `linear`", partial(theirs.BP, y.cpu().numpy())),
    ]


def with_odl(odl, y, start, norm, tau):
    """Its arrays are ours transposed, which mirrors the angles. The gradient is scaled to the projector's norm."""
    space = odl.uniform_discr([-SIZE / 2] * 2, [SIZE / 2] * 2, [SIZE] * 2, dtype="float32")
    turns, detector = odl.nonuniform_partition(-ANGLES.numpy()[::-1]), odl.uniform_partition(-SIZE / 2, SIZE / 2, SIZE)
    tomo, functionals = odl.applications.tomo, odl.functionals
    A = tomo.RayTransform(space, tomo.Parallel2dGeometry(turns, detector), impl="astra_cpu")
    # The weight that its norm gives each entry of a sinogram.
    cell = A.range.one().norm() ** 2 / A.range.size
    gain = norm * math.sqrt(cell / 8)
    D = gain * odl.Gradient(space, pad_mode="symmetric")
    misfit = (0.5 / cell * functionals.L2NormSquared(A.range)).translated(A.range.element(y.flip(0).numpy()))
    g = functionals.SeparableSum(misfit, WEIGHT / gain * functionals.GroupL1Norm(D.range))
    x, steps = space.element(start.T.numpy().copy()), {"tau": tau, "sigma": 0.99 / (tau * norm**2 * cell)}
    odl.solvers.pdhg(
        x, functionals.IndicatorNonnegativity(space), g, odl.BroadcastOperator(A, D), ODL_ITERATIONS, **steps
    )
    return torch.from_numpy(np.array(x.data)).T


def plain_pdhg(A, y, start, tau, count):
    """The iteration that ODL runs, on our faster projector, to choose its step and to count its passes."""
    norm = float(A.norm())
    terms = pdhg.functions.SquaredL2(y[None]), pdhg.functions.L21(WEIGHT * 8**0.5 / norm)
    K, steps = (A, norm / 8**0.5 * Gradient()), {"tau": tau, "sigma": 0.99 / (tau * norm**2)}
    method = pdhg.solvers.ChambollePock(safeguard=True)
    return trace(
        partial(pdhg.solve, pdhg.functions.Box(0), terms, K, start[None], tol=0, method=method, **steps), count, 10
    )


def solvers(A, y):
    ours = partial(pdhg.reconstruct_ct, y, WEIGHT, angles=ANGLES, centre=A.centre, size=SIZE)
    start, values = (
        pdhg.ct.filtered_back_projection(y, angles=ANGLES, centre=A.centre).relu(),
        trace(partial(ours, tol=0), 120, 2),
    )
    lowest, rows = min(values.values()), []
    tau = min((6e-5, 2e-4, 6e-4, 2e-3), key=lambda tau: plain_pdhg(A, y, start, tau, 60)[60])
    if peer("astra") and (odl := peer("odl")) is not None:
        theirs, x = timed(partial(with_odl, odl, y.cpu(), start.cpu(), float(A.norm()), tau))
        x, beside = x.to(y.device), f"ODL, {ODL_ITERATIONS} iterations, tuned (τ = {tau})"
        level = float((A(x) - y).double().square().sum() / 2 + pdhg.functions.TotalVariation(WEIGHT)(x[None]))
        rows.append(to_their_objective(ours, lowest, level, beside, theirs))
    runs = {
        "`auto`": values,
        "`spdhg`": trace(partial(ours, tol=0, method="spdhg"), 40, 2),
        f"Plain PDHG, tuned (τ = {tau})": plain_pdhg(A, y, start, tau, 250),
    }

    def passes(run, accuracy):
        return next((count for count, value in run.items() if value <= lowest * (1 + accuracy)), f"over {max(run)}")

    counts = [[name, passes(run, ACCURACY), passes(run, ACCURACY / 10)] for name, run in runs.items()]
    table("Passes over the data", ["Method", f"To {ACCURACY:g}", f"To {ACCURACY / 10:g}"], counts)
    return rows


def discs(folder):
    for name in ("ta", "tb"):
        scan = scipy.io.loadmat(folder / f"htc2022_{name}_full.mat", simplify_cells=True)["CtDataFull"]
        (solid,) = (
            v for k, v in scipy.io.loadmat(folder / f"htc2022_{name}_full_recon_fbp_seg.mat").items() if k[0] != "_"
        )
        sinogram, angles = torch.from_numpy(scan["sinogram"][:720:36]).float(), torch.arange(20) * math.pi / 10
        solution = pdhg.reconstruct_ct(sinogram, angles=angles, **HELSINKI)
        x = solution.x.numpy()
        likeness = np.corrcoef((x > skimage.filters.threshold_otsu(x)).ravel(), solid.ravel())[0, 1]
        yield [name, f"{likeness:.3f}", f"{np.median(x[solid > 0]):.4f}", int(solution.iterations)]


@torch.no_grad()
def run(options):
    x = torch.from_numpy(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIZE, SIZE))).float()
    A, x = Radon(ANGLES, SIZE).to(options.device), x.to(options.device)
    y = noisy(A(x).cpu(), NOISE).to(options.device)
    table("512², 180 views", HEADER, [*projectors(A, x, y), *solvers(A, y)])
    if options.data.is_dir():
        table(
            "Helsinki discs from 20 views", ["Disc", "Correlation", "Per mm", "Iterations"], discs(options.data / "ct")
        )

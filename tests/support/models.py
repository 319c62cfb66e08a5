"""Every model at a small size: how to solve it with torchpdhg, and the same in CVXPY."""

from functools import cache, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchpdhg as pdhg
from examples.basis_pursuit import basis_pursuit
from examples.constrained_restoration import restore
from examples.four_d_var import assimilate, observe
from examples.intersection import project
from examples.matrix_game import play
from examples.norm_approximation import approximate
from examples.robust_pca import low_rank_part
from examples.separable_blocks import coupled
from examples.sum_of_norms import sum_of_norms
from tests.support.references import (
    COMPLEX,
    blocks,
    blur_matrix,
    matrix_of,
    optimum,
    rand,
    randn,
    regularizer,
    settings_of,
)
from torchpdhg.functions import L1, Box, HalfSpace, L2Ball, LeastSquares
from torchpdhg.operators import Convolution, Matrix


class Model(NamedTuple):
    solve: Any
    x: Any
    objective: Any
    constraints: Any = ()


def _misfit(fidelity, predicted, y):
    y = np.ravel(y)
    return {
        "l2": lambda: cp.sum_squares(predicted - y) / 2,
        "l1": lambda: cp.sum(cp.abs(predicted - y)),
        "kl": lambda: cp.sum(cp.kl_div(y, predicted)),
    }[fidelity]()


def imaging(task="denoise", name="tv", fidelity="l2", y=None, weight=None, ndim=2, bounds=None, **options):
    y = blocks(*((8, 4) if "wavelet" in name else (6, 5))) if y is None else y()
    y = y.abs() if fidelity == "kl" else y
    weight = {"l2": 0.08, "l1": 0.6, "kl": 0.15}[fidelity] if weight is None else weight()
    x, shape = cp.Variable(y.numel(), complex=y.is_complex()), tuple(y.shape)
    penalty = regularizer(
        name, x, shape, ndim, options.get("boundary") == "periodic", np.ravel(weight), spacing=options.get("spacing")
    )
    options |= {"regularizer": name, "fidelity": fidelity, "ndim": ndim, "bounds": bounds} | settings_of(name)
    if task == "denoise":
        solve, data = partial(pdhg.denoise, y, weight, **options), _misfit(fidelity, x, y)
    elif task == "deblur":
        kernel = torch.tensor([[0.1, 0.1], [0.5, 0.2], [0.0, 0.1]]).double()
        solve = partial(pdhg.deblur, y, kernel, weight, **options)
        data = _misfit(fidelity, blur_matrix(kernel, shape, options.get("padding", "circular")) @ x, y)
    else:
        known = rand(*shape) > 0.4
        solve = partial(pdhg.inpaint, y, known, weight, **options)
        data = _misfit(fidelity, x[np.flatnonzero(known)], y[known])
    return Model(solve, x, data + cp.sum(penalty), [] if bounds is None else [x >= bounds[0], x <= bounds[1]])


def regression(kind):
    dtype = COMPLEX if kind == "complex" else torch.float64
    A, b, x = randn(8, 12, dtype=dtype), randn(8, dtype=dtype), cp.Variable(12, complex=kind == "complex")
    A = A * (rand(8, 12) > 0.5) if kind == "sparse" else A
    objective = cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + 0.5 * cp.sum(cp.abs(x))
    if kind == "fused":
        return Model(partial(pdhg.fused_lasso, A, b, 0.5, 0.7), x, objective + 0.7 * cp.norm1(cp.diff(x)))
    if kind == "smooth":
        return Model(
            partial(pdhg.solve, L1(0.5), None, None, 0 * A[:1], smooth=LeastSquares(Matrix(A), b)),
            x,
            objective,
        )
    if kind == "nonnegative":
        return Model(partial(pdhg.lasso, A, b, 0.5, bounds=(0, None)), x, objective, [x >= 0])
    return Model(partial(pdhg.lasso, A.to_sparse() if kind == "sparse" else A, b, 0.5), x, objective)


def mri(name):
    shape = (4, 8) if "wavelet" in name else (5, 6)
    maps, mask = pdhg.mri.simulate_coils(shape, 3).to(COMPLEX), pdhg.mri.sampling_mask(shape, 2, "grappa", centre=2)

    def encode(x):
        coils = np.fft.ifftshift(maps.numpy() * x, (1, 2))
        return mask.numpy() * np.fft.fftshift(np.fft.fft2(coils, norm="ortho"), (1, 2))

    kspace, x = encode(blocks(*shape).numpy() * (0.6 + 0.8j)), cp.Variable(shape[0] * shape[1], complex=True)
    objective = cp.sum_squares(matrix_of(encode, shape) @ x - kspace.ravel()) / 2 + regularizer(
        name, x, shape, weight=0.03
    )
    options = {"mask": mask, "maps": maps, "regularizer": name} | settings_of(name)
    return Model(partial(pdhg.reconstruct_mri, kspace, 0.03, **options), x, objective)


def pursuit():
    A, b, x = randn(6, 12), randn(6), cp.Variable(12)
    return Model(partial(basis_pursuit, A, b, 0.3), x, cp.norm1(x), [cp.norm(A.numpy() @ x - b.numpy()) <= 0.3])


def restoration():
    b, kernel, x = 1.5 * blocks(5, 6)[None], torch.tensor([[0.2, 0.6, 0.2]]).double(), cp.Variable(30)
    objective = _misfit("l2", blur_matrix(kernel, (5, 6)) @ x, b) + regularizer("tv", x, (5, 6), weight=0.05)
    return Model(partial(restore, Convolution(kernel), b, 0.05), x, objective, [x >= 0, x <= 1])


def approximation(norm):
    A, b, x = randn(10, 4), randn(10), cp.Variable(4)
    return Model(
        partial(approximate, A, b, norm, 0.5),
        x,
        cp.sum_squares(x) / 4 + cp.norm(A.numpy() @ x - b.numpy(), norm),
    )


def norms():
    C, d, B, x = randn(12, 6), 3 * randn(12), randn(4, 2, 6), cp.Variable(6)
    objective = _misfit("l2", C.numpy() @ x, d) + sum(cp.norm(block.numpy() @ x) for block in B)
    return Model(partial(sum_of_norms, C, d, B), x, objective)


def sets():
    point, normal, x = 2 * rand(1, 5), randn(5), cp.Variable(5)
    constraints = [x >= 0, x <= 0.6, cp.norm(x) <= 1, normal.numpy() @ x <= 0.1]
    return Model(
        partial(project, point, [Box(0, 0.6), L2Ball(1.0), HalfSpace(normal, 0.1)]),
        x,
        _misfit("l2", x, point),
        constraints,
    )


def two_blocks():
    (a, A, B, C, b), x = (randn(4), randn(3, 4), randn(3, 5), randn(2, 5), randn(3)), cp.Variable(9)
    objective = _misfit("l2", x[:4], a) + cp.sum_squares(x[4:]) / 2 + cp.norm1(C.numpy() @ x[4:])
    return Model(partial(coupled, a, A, B, C, b), x, objective, [torch.cat([A, B], 1).numpy() @ x == b.numpy()])


def game():
    A, x = randn(4, 5) + 2, cp.Variable(5)
    return Model(partial(play, A), x, cp.max(A.numpy() @ x), [x >= 0, cp.sum(x) == 1])


def weather():
    background, precision, readings, x = randn(1, 9), rand(1, 9) + 0.2, rand(1, 3, 3), cp.Variable(9)
    model = matrix_of(lambda v: observe(torch.from_numpy(v), 3), (1, 9))
    objective = cp.sum_squares(cp.multiply(precision[0].sqrt().numpy(), x - background[0].numpy())) / 2
    objective += cp.sum_squares(model @ x - readings.numpy().ravel()) + regularizer("tv_aniso", x, (9,), 1, True, 0.1)
    return Model(partial(assimilate, background, precision, readings, 0.1), x, objective, [x >= 0])


def pca():
    M, x = randn(4, 1) @ randn(1, 4) + 3 * torch.eye(4)[[0, 0, 2, 1]], cp.Variable((4, 4))
    return Model(partial(low_rank_part, M, 0.5), x, cp.normNuc(x) + 0.5 * cp.sum(cp.abs(M.numpy() - x)))


REGULARIZERS = ("tv", "tv_aniso", "huber", "tgv", "wavelet", "tv_wavelet")
# These meet every method; the variants below meet the automatic one.
BUILDERS = {
    "rof": imaging,
    "rof anisotropic periodic": partial(imaging, name="tv_aniso", boundary="periodic"),
    "tv-l1": partial(imaging, fidelity="l1"),
    "poisson": partial(imaging, fidelity="kl"),
    "huber": partial(imaging, name="huber"),
    "tgv": partial(imaging, name="tgv"),
    "wavelet": partial(imaging, name="wavelet"),
    "inpainting": partial(imaging, "inpaint"),
    "deconvolution": partial(imaging, "deblur"),
    "lasso": partial(regression, "dense"),
    "lasso, smooth form": partial(regression, "smooth"),
    "fused lasso": partial(regression, "fused"),
    "basis pursuit": pursuit,
    "constrained restoration": restoration,
    "mri": partial(mri, "tv"),
    **{f"{norm}-norm approximation": partial(approximation, norm) for norm in (1, 2, "inf")},
    "sum of norms": norms,
    "intersection": sets,
    "separable blocks": two_blocks,
    "matrix game": game,
    "4d-var": weather,
    "robust pca": pca,
}
VARIANTS = {
    **{f"{name} spaced": partial(imaging, name=name, spacing=(2, 0.5)) for name in ("tv", "tv_aniso", "huber", "tgv")},
    "translation-invariant wavelets": partial(imaging, name="ti_wavelet"),
    "mri translation-invariant wavelets": partial(mri, "ti_wavelet"),
    **{
        f"{task} {name} {fidelity}": partial(imaging, task, name, fidelity)
        for task in ("denoise", "deblur", "inpaint")
        for name in REGULARIZERS
        for fidelity in ("l2", "l1", "kl")
        if task == "denoise" or name == "tv" or fidelity == "l2"
    },
    **{
        f"{task} {name} bounded": partial(imaging, task, name, bounds=(0.3, 0.7))
        for task in ("denoise", "deblur", "inpaint")
        for name in ("tv", "tgv")
    },
    "deblur reflect": partial(imaging, "deblur", padding="reflect"),
    "deblur reflect wavelet": partial(imaging, "deblur", "wavelet", padding="reflect"),
    "1-d": partial(imaging, y=lambda: randn(20), ndim=1),
    "3-d periodic": partial(imaging, y=lambda: rand(3, 4, 3), ndim=3, boundary="periodic"),
    "colour": partial(imaging, y=lambda: rand(3, 4, 5)),
    "colour tgv": partial(imaging, name="tgv", y=lambda: rand(2, 4, 3)),
    "complex": partial(imaging, y=lambda: rand(4, 5, dtype=COMPLEX)),
    "complex anisotropic l1": partial(imaging, name="tv_aniso", fidelity="l1", y=lambda: rand(4, 5, dtype=COMPLEX)),
    "weight map": partial(imaging, weight=lambda: 0.2 * rand(6, 5)),
    **{f"lasso {kind}": partial(regression, kind) for kind in ("sparse", "complex", "nonnegative")},
    **{f"mri {name}": partial(mri, name) for name in ("tv_aniso", "wavelet", "tv_wavelet")},
}


@cache
def reference(name):
    """The model and its optimal value."""
    torch.manual_seed(1)
    model = (BUILDERS | VARIANTS)[name]()
    return model, optimum(model.objective, model.constraints)

"""Seeded small problems at awkward scales, each with a CVXPY model that shares no code with the library.

Data are rounded to the problem's dtype first. The model then undoes the scales and the offset in float64, so that
the reference solver sees a tame problem with exactly the same optimum.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import torchpdhg as tp
from tests.support.references import settings_of
from torchpdhg import functions as F
from torchpdhg import operators as O

TOL = 1e-4


class Case(NamedTuple):
    solve: Callable
    objective: cp.Expression
    # Gives the model's variables the values of a solution.
    adopt: Callable
    # The model's objective times this is the library's.
    unit: float = 1.0
    constraints: tuple = ()
    # The largest violation of a constraint, relative to the size of its terms.
    violation: Callable = lambda solution: 0.0


class Result(NamedTuple):
    seed: int
    family: str
    double: bool
    expected: str
    status: str
    certified: bool
    iterations: int
    error: float
    fault: str
    # Whether Newton steps with sparse factors ended it.
    polished: bool


class Draw:
    def __init__(self, seed, size=None):
        # About how many real unknowns a large problem has.
        self.size = size
        self.rng = rng = np.random.default_rng(seed)
        self.double = bool(rng.integers(2 if size is None else 4))
        self.scale, self.weight = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-4, 4)
        self.offset = 0.0 if rng.random() < 1 / 3 else 10 ** rng.uniform(0, 4)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def units(self, count):
        return 10 ** self.rng.uniform(-3, 3, count) if self.rng.random() < 0.75 else np.ones(count)

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def tensor(self, array):
        real, complex_ = (torch.float64, torch.complex128) if self.double else (torch.float32, torch.complex64)
        return torch.as_tensor(np.asarray(array)).to(complex_ if np.iscomplexobj(array) else real)

    def banded(self, rows, columns, count, reach=40):
        """`count` entries in each row, near the diagonal so that the reference solvers can factorise it."""
        row = np.arange(rows).repeat(count)
        column = (row * columns // rows + self.rng.integers(-reach, reach, len(row))) % columns
        return sparse.csr_array((self.normal(len(row)), (row, column)), (rows, columns))

    def matrix(self, entries):
        """A sparse matrix in the problem's dtype, and the same in float64."""
        entries = sparse.csr_array(entries).astype(float if self.double else np.float32)
        return entries, entries.astype(float)

    def rounded(self, *arrays):
        return [wide(self.tensor(array)) for array in arrays]


def wide(tensor):
    return tensor.detach().to(torch.complex128 if tensor.is_complex() else torch.float64).numpy()


def programme(draw, kind):
    """Rows Ax ≤ b and Ex = e, with x ≥ lower, around a known point. The cost is linear or quadratic."""
    rng, n = draw.rng, int(draw.rng.integers(2, 25))
    m, k = int(rng.integers(1, 30)), int(rng.integers(1, n // 2 + 1)) * draw.pick(0, 0, 1)
    A, inside = draw.normal(m + k, n) * (rng.random((m + k, n)) < draw.pick(1, 0.5)), rng.random(n)
    A[np.arange(m + k), rng.integers(n, size=m + k)] += 1
    slack = np.r_[0.1 + rng.random(m), np.zeros(k)]
    cost = rng.random(n) - A.T @ np.r_[rng.random(m) * (rng.random(m) < 0.5), draw.normal(k)]
    if kind == "unbounded":
        ray = 0.1 + rng.random(n)
        A[:m] -= np.outer(np.maximum(A[:m] @ ray + 0.01, 0), ray / (ray @ ray))
        A, slack, k = A[:m], slack[:m], 0
        cost -= (cost @ ray + 10 ** rng.uniform(-3, 0)) * ray / (ray @ ray)
    b = A @ inside + slack
    if kind == "infeasible":
        mix = rng.random(m)
        A, b, m = np.r_[[-mix @ A[:m] + 0.1], A], np.r_[-mix @ b[:m] - 10 ** rng.uniform(-1, 0), b], m + 1
    rows, columns, shift = draw.units(m + k), draw.units(n), draw.offset * np.ones(n)
    quadratic = kind == "qp" or (kind == "infeasible" and rng.random() < 0.3)
    root = draw.normal(n + 2, n)
    A, b, lower, cost, root, target = draw.rounded(
        rows[:, None] * A / columns,
        rows * (b + A @ shift),
        columns * shift,
        draw.weight * cost / columns,
        draw.scale * root / columns,
        draw.scale * (root @ shift + 3 * draw.normal(n + 2)),
    )
    t = draw.tensor
    f, smooth = F.Bounded(F.Linear(t(cost)), t(lower)), None
    g, K = [F.Box(None, t(b[:m]))] + [F.Point(t(b[m:])) for _ in range(k > 0)], [O.Matrix(t(A[:m]))]
    K += [O.Matrix(t(A[m:])) for _ in range(k > 0)]
    if k and rng.random() < 0.5:
        g, K = [F.Box(t(np.r_[np.full(m, -np.inf), b[m:]]), t(b))], [O.Matrix(t(A))]
    if quadratic and rng.random() < 0.5:
        f, smooth = F.Box(t(lower)), F.LeastSquares(O.Matrix(t(root)), t(target))
    elif quadratic:
        f, g, K = F.Box(t(lower)), [*g, F.SquaredL2(t(target))], [*K, O.Matrix(t(root))]
    terms = (g[0], K[0]) if len(g) == 1 else (tuple(g), tuple(K))
    u = cp.Variable(n)
    left, right = (A * columns / rows[:, None]) @ u, (b - A @ lower) / rows
    if quadratic:
        unit = draw.scale**2
        objective = cp.sum_squares((root * columns / draw.scale) @ u - (target - root @ lower) / draw.scale) / 2
    else:
        unit, objective = draw.weight, (cost * columns / draw.weight) @ u + cost @ lower / draw.weight

    def violation(solution):
        x = wide(solution.x[0])
        excess = np.r_[(A @ x - b)[:m], abs(A @ x - b)[m:]] / (abs(A) @ (abs(x) + columns) + abs(b))
        return max(excess.max(), ((lower - x) / columns).max())

    return Case(
        partial(tp.solve, f, *terms, t(np.zeros((1, n))), smooth=smooth),
        objective,
        lambda solution: u.save_value((wide(solution.x[0]) - lower) / columns),
        unit,
        (u >= 0, left[:m] <= right[:m], *([left[m:] == right[m:]] if k else [])),
        violation,
    )


def regression(draw, kind):
    rng, scale, t = draw.rng, draw.scale, draw.tensor
    m, n = int(rng.integers(8, 60)), int(rng.integers(2, 30))
    n = min(n, 7, m - 2) if kind == "polynomial" else min(n, m - 2) if kind == "quantile" else n
    A = np.vander(np.linspace(0, 1, m), n, True) if kind == "polynomial" else draw.normal(m, n)
    b = A @ (draw.normal(n) * (rng.random(n) < 0.4)) + 0.3 * draw.normal(m) + draw.offset
    if kind != "polynomial" and draw.offset:
        A[:, 0], A[:, 1] = 1, A[:, 1] + draw.offset * draw.pick(0, 1)
    columns = draw.units(n)
    A, b = draw.rounded(A / columns, scale * b)
    intercept = kind == "lasso" and rng.random() < 0.3
    weight = draw.weight * scale
    # The model's variable is the step from a ridge fit, which takes up the offset.
    tame = np.c_[A * columns, np.ones((m, int(intercept)))]
    near = np.linalg.lstsq(tame, b / scale, rcond=1e-9)[0] if kind in ("polynomial", "quantile") else 0 * tame[0]
    near[n:] = b.mean() / scale
    u = cp.Variable(len(near))
    x, residual = cp.multiply(columns, (u + near)[:n]), tame @ u - (b / scale - tame @ near)
    objective, unit, constraints = cp.sum_squares(residual) / 2, scale**2, ()
    if kind == "polynomial":
        solve = partial(tp.solve, None, F.SquaredL2(t(b)), O.Matrix(t(A)), t(np.zeros((1, n))))
    elif kind == "quantile":
        solve = partial(tp.solve, None, F.Pinball(0.3).translated(-t(b)), O.Matrix(-t(A)), t(np.zeros((1, n))))
        objective, unit = cp.sum(cp.maximum(-0.3 * residual, 0.7 * residual)), scale
    else:
        bounds = draw.pick(None, None, (0, None))
        constraints, objective = (u[:n] >= 0,) if bounds else (), objective + draw.weight * cp.norm1(x)
        solve = partial(tp.lasso, t(A), t(b), weight, bounds=bounds, intercept=intercept)
        if kind == "fused_lasso":
            solve = partial(tp.fused_lasso, t(A), t(b), weight, 2 * weight, bounds=bounds)
            objective += 2 * draw.weight * cp.norm1(cp.diff(x))

    def adopt(solution):
        x = wide(solution.x).ravel()
        u.save_value(np.r_[x / columns, [(b - A @ x).mean()] * intercept] / scale - near)

    return Case(solve, objective, adopt, unit, constraints)


def picture(draw, shape):
    axes = np.meshgrid(*[np.linspace(0, 1, length) for length in shape], indexing="ij")
    return sum(draw.normal(1) * (axis > draw.rng.random()) + 0.5 * draw.normal(1) * axis for axis in axes) + axes[0]


def imaging(draw, kind):
    rng, scale, t = draw.rng, draw.scale, draw.tensor
    name = draw.pick("tv", "tv", "tv", "tv_aniso", "huber", "tgv", "tgv", "wavelet", "ti_wavelet", "tv_wavelet")
    shape = draw.pick((8, 8), (8, 12), (12, 12)) if kind != "signal" else (int(rng.integers(10, 120)),)
    name = name if kind != "signal" else draw.pick("tv", "trend")
    if draw.size:
        pixels = draw.size / (2 if kind == "mri" else 1) / (3 if name == "tgv" else 1)
        shape = (draw.size,) if kind == "signal" else (4 * math.ceil(pixels**0.5 / 4),) * 2
    fidelity = "l2" if kind == "mri" or name == "trend" else draw.pick("l2", "l2", "l2", "l1", "kl")
    clean, options = picture(draw, shape), {"regularizer": name, "fidelity": fidelity, "ndim": len(shape)}
    level = draw.offset + (1 - clean.min()) * (fidelity == "kl")
    A, size, call = sparse.eye_array(clean.size, format="csr"), shape, tp.denoise
    if kind == "deblur":
        (kernel,) = draw.rounded(np.outer(*[(taps := 0.2 + rng.random(draw.pick(3, 5))) / taps.sum()] * 2))
        padding = draw.pick("circular", "reflect")
        A, call = blur_matrix(kernel, shape, padding), lambda y, w, **o: tp.deblur(y, t(kernel), w, **o)
        options["padding"] = padding
    elif kind == "inpaint":
        known = rng.random(shape) < rng.uniform(0.2, 0.8)
        A, call = A * known.ravel(), lambda y, w, **o: tp.inpaint(y, torch.as_tensor(known), w, **o)
    elif kind == "reconstruct" and draw.size:
        taps = sparse.eye_array(clean.size) + sparse.eye_array(clean.size, k=shape[1])
        matrix, A = draw.matrix(abs(draw.banded(clean.size // 2, clean.size, 4, 3)) @ taps / 6)
        call, size = partial(tp.reconstruct, O.Matrix(matrix) @ O.Reshape(shape, (clean.size,))), (1, A.shape[0])
    elif kind == "reconstruct":
        (A,) = draw.rounded(rng.random((clean.size // 2, clean.size)) ** 8 * 9 / clean.size)
        call, size = partial(tp.reconstruct, O.Matrix(t(A)) @ O.Reshape(shape, (clean.size,))), (1, len(A))
    elif kind == "mri":
        (maps,) = draw.rounded(wide(tp.mri.simulate_coils(shape, 2)))
        mask, size = (rng.random(shape[1]) < 0.5) | (np.arange(shape[1]) == shape[1] // 2), (2, *shape)
        # The model leaves out the unitary transform along the fully sampled axis, which keeps its matrix sparse.
        lines = sparse.kron(sparse.eye_array(shape[0]), sparse.csr_array(mask[:, None] * spectrum(np.eye(shape[1]), 0)))
        A = sparse.vstack([lines * coil.ravel() for coil in maps])
        # MRI's own default is looser, and would hide faults of the estimate.
        call = partial(tp.reconstruct_mri, mask=torch.as_tensor(mask), maps=t(maps), tol=TOL)
        options = {"regularizer": name}
    A = sparse.csr_array(A)
    seen = abs(A).sum(1) > 0
    noise = draw.normal(len(seen)) + (1j * draw.normal(len(seen)) if kind == "mri" else 0)
    y = A @ (clean.ravel() + level)
    y = (spectrum(y.reshape(size), 1).ravel() if kind == "mri" else y) + 0.1 * noise * seen
    (y,) = draw.rounded(scale * (np.maximum(y, 0) if fidelity == "kl" else y))
    usual = {"l2": 0.1, "l1": 0.5, "kl": 0.1 / (level + 1)}[fidelity] * draw.weight
    weight = usual * (scale if fidelity == "l2" else 1)
    options |= settings_of(name, 0.1 * scale)
    solve = partial(call, t(y.reshape(size)), weight, **options)
    if name == "trend":
        solve = partial(tp.solve, F.SquaredL2(t(y[None])), F.L1(weight), O.SecondDifference(1), t(y[None]))

    # Real and imaginary parts are two channels.
    parts = 2 if kind == "mri" else 1
    u, field = cp.Variable((parts, clean.size)), [cp.Variable((parts, clean.size)) for _ in range(2)]
    y = spectrum(y.reshape(size), 1, np.fft.ifft).ravel() if kind == "mri" else y
    A, y = A[seen], y[seen] / scale
    rest = y - level * A.sum(1)
    if kind == "mri":
        residual = (
            sparse.block_array([[A.real, -A.imag], [A.imag, A.real]], format="csr") @ cp.vec(u, "C")
            - np.r_[rest.real, rest.imag]
        )
    else:
        residual = A @ u[0] - rest
    if fidelity == "kl":
        # Divided through by the counts, which keeps the cones well scaled.
        ratio = cp.multiply(1 / np.maximum(y, 1e-300), residual)
        positive = y > 0
        data = y[positive] @ (ratio[positive] - cp.log1p(ratio[positive])) + (1.0 * ~positive) @ residual
        constraints = (residual[~positive] >= 0,) if not positive.all() else ()
    else:
        data, constraints = cp.sum_squares(residual) / 2 if fidelity == "l2" else cp.norm1(residual), ()

    def adopt(solution):
        def split(value):
            return np.stack([value.real, value.imag][:parts]).reshape(parts, -1)

        u.save_value(split(wide(solution.x) / scale - level))
        for index, variable in enumerate(field if name == "tgv" else ()):
            variable.save_value(split(wide(solution.auxiliary[0, index]) / scale))

    penalty = usual * penalty_of(name, u, field, shape, level)
    return Case(solve, data + penalty, adopt, scale ** (2 if fidelity == "l2" else 1), constraints)


def spectrum(x, axis, transform=np.fft.fft):
    return np.fft.fftshift(transform(np.fft.ifftshift(x, axis), axis=axis, norm="ortho"), axis)


def blur_matrix(kernel, shape, padding):
    index = np.pad(
        np.arange(math.prod(shape)).reshape(shape), len(kernel) // 2, {"circular": "wrap"}.get(padding, padding)
    )
    columns = np.lib.stride_tricks.sliding_window_view(index, kernel.shape).ravel()
    entries = np.resize(kernel[::-1, ::-1], len(columns))
    return sparse.csr_array((entries, (np.arange(len(columns)) // kernel.size, columns)))


@cache
def transforms(shape):
    """The differences, and for an image two levels of Haar's wavelets and all the shifts of their details."""

    def difference(n):
        return sparse.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])

    if len(shape) == 1:
        return [sparse.csr_array(difference(*shape).T)]

    def haar(width, stride):
        """The coarse band and the three details of blocks that wide."""

        def line(n, sign):
            taps = np.r_[np.repeat([1, sign], width // 2), np.zeros(n - width)] / width**0.5
            return sparse.csr_array([np.roll(taps, start) for start in range(0, n, stride)])

        return [sparse.kron(line(shape[0], a), line(shape[1], b)) for a in (1, -1) for b in (1, -1)]

    down, across = (sparse.eye_array(n) for n in shape)
    matrices = [sparse.kron(difference(shape[0]), across), sparse.kron(down, difference(shape[1]))]
    shifts = [band / width**2 for width in (2, 4) for band in haar(width, 1)[1:]]
    matrices += [sparse.vstack([*haar(4, 4), *haar(2, 2)[1:]]), sparse.vstack(shifts)]
    return [sparse.csr_array(matrix.T) for matrix in matrices]


def penalty_of(name, u, field, shape, level):
    def lengths(*parts):
        return cp.norm(cp.vstack(parts), 2, axis=0)

    matrices = transforms(shape)
    slopes = [u @ D for D in matrices[: len(shape)]]
    if name == "trend":
        return cp.norm1(cp.diff(u[0], 2))
    if name == "tv_aniso":
        return sum(cp.sum(lengths(slope)) for slope in slopes)
    if name == "huber":
        return cp.sum(cp.huber(lengths(*slopes), 0.1)) / 0.2
    if name == "tgv":
        (down, across), (v, w) = matrices[:2], field
        shear = (v @ across + w @ down) / 2**0.5
        return cp.sum(lengths(slopes[0] - v, slopes[1] - w) + 2 * lengths(v @ down, w @ across, shear))
    if name == "ti_wavelet":
        return cp.sum(lengths(u @ matrices[3]))
    if name == "tv":
        return cp.sum(lengths(*slopes))
    wavelets = cp.sum(lengths((u + level * np.eye(u.shape[0], 1)) @ matrices[2]))
    return wavelets if name == "wavelet" else cp.sum(lengths(*slopes)) + 0.5 * wavelets


FAMILIES = [
    *[(programme, kind) for kind in ("lp", "lp", "qp", "qp", "infeasible", "unbounded")],
    *[(regression, kind) for kind in ("lasso", "fused_lasso", "polynomial", "quantile")],
    *[(imaging, kind) for kind in ("denoise", "signal", "deblur", "inpaint", "reconstruct", "mri")],
]


def build(seed):
    maker, family = FAMILIES[seed % len(FAMILIES)]
    draw = Draw(seed)
    return family, draw, maker(draw, family)


def reference(family, case):
    """The status, and the objective at the reference solver's point."""
    problem = cp.Problem(cp.Minimize(case.objective), list(case.constraints))
    attempts = [{"solver": cp.HIGHS, "presolve": "off"}] * (
        family in ("lp", "infeasible", "unbounded") and case.objective.is_pwl()
    )
    attempts += [{"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-9}, {"solver": cp.CLARABEL}]
    for attempt in [*attempts, {"solver": cp.SCS, "eps": 1e-9, "max_iters": 20_000}]:
        try:
            problem.solve(**attempt)
        except (cp.SolverError, ValueError):  # The latter stands for a status that CVXPY does not know.
            continue
        status = problem.status.removesuffix("_inaccurate")
        if status == "optimal" and np.isfinite(case.objective.value):
            return status, float(case.objective.value)
        if status in ("infeasible", "unbounded") and family in ("lp", "qp", "infeasible", "unbounded"):
            return status, np.nan
    raise RuntimeError(f"no reference solver solved this {family} problem")


def check(seed, known=None, build=build, **options):
    family, draw, case = build(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected, best = known or reference(family, case)
        solution = case.solve(**options)
        case.adopt(solution)
        value = float(case.objective.value)
    (status,), gap, faults = solution.status, float(solution.gap) / case.unit, []
    # Constraints are met only to a tolerance, so with them the objective may also fall short.
    excess = abs(value - best) if family in ("lp", "qp") else value - best
    if expected != "optimal":
        faults += [f"{expected}, but {status}"] * (status not in (expected, "out_of_iterations"))
    elif status in ("infeasible", "unbounded", "overflow"):
        faults.append(f"solvable, but {status}")
    elif solution.converged:
        faults += ["far from the optimum"] * (not excess <= 10 * TOL * abs(best))
        faults += ["violates a constraint"] * bool(case.violation(solution) > 10 * TOL)
    faults += ["the gap is no bound"] * bool(value - best > gap + (1e-8 if draw.double else 5e-7) * abs(best))
    details = bool(solution.certified), int(solution.iterations), excess / (abs(best) or 1), "; ".join(faults)
    return Result(seed, family, draw.double, expected, status, *details, "sparse factors" in solution.explain())

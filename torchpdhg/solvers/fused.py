"""The one place that decides whether a problem matches a kernel, and the problems that run on one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._checks import require_choice
from torchpdhg._tree import Tree
from torchpdhg.functions import L1, L21, Function, Huber, SeparableSum, SquaredL2, Zero
from torchpdhg.functions.calculus import Translated
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.kernels.ops import tv_iterations
from torchpdhg.kernels.variant import model_name
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators.block import SecondOrder
from torchpdhg.solvers.first_use import cuda_kernel_works
from torchpdhg.solvers.methods.base import Method, Start
from torchpdhg.solvers.problem import Measures, Problem, Step, times

# Channels are unrolled, so compile time grows with them.
MOST_CHANNELS = 16
# What a core's own cache holds of a kernel's working set.
CACHE_BYTES = 400_000


class Regularizer(NamedTuple):
    kind: str
    weight: Tensor
    delta: Tensor | None
    boundary: str
    spacing: tuple[float, ...] | None

    def model(self, fidelity: str) -> str:
        return model_name(self.kind, fidelity, self.boundary, self.spacing)


class Fidelity(NamedTuple):
    kind: str
    data: Tensor
    mask: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None


def choose_backend(backend: str, problem: Problem, method: Method, start: Start, unrolled: bool) -> Problem:
    """`unrolled` says that autograd will record the iterations themselves."""
    require_choice(backend, ("auto", "torch", "fused"), "backend")
    if backend == "torch":
        return problem
    match = _match(problem, method, start, unrolled)
    if isinstance(match, Problem):
        return match
    if backend == "fused":
        raise ValueError(f"no fused kernel fits: {match}; use backend='auto'")
    return problem


def dual_zeros(K: LinearOperator, x: Tree) -> Tree:
    """Zeros shaped as Kx that take no memory."""
    if type(K) is Gradient and isinstance(x, Tensor) and x.ndim > K.ndim:
        return x.new_zeros(()).expand(x.shape[0], K.ndim, *x.shape[1:])
    with torch.no_grad():
        image = K(x)
    if any(leaf.shape[:1] != tree.first(x).shape[:1] for leaf in tree.leaves(image)):
        raise ValueError(f"K maps shape {tree.shapes(x)} to {tree.shapes(image)}; it must keep the batch axis")
    return tree.apply(lambda leaf: leaf.new_zeros(()).expand(leaf.shape), image)


def _match(problem: Problem, method: Method, start: Start, unrolled: bool) -> Problem | str:
    """The fused problem, or why there is none."""
    K, x = problem.K, tree.first(problem.like)
    if type(K) not in (Gradient, SecondOrder):
        return "K is neither a Gradient nor TGV's operator"
    ndim: int = K.ndim  # type: ignore[assignment]
    if ndim > 3 or x.ndim not in (ndim + 1, ndim + 2) or math.prod(x.shape[1:-ndim]) > MOST_CHANNELS:
        return f"x must be (B, C, …) with up to 3 axes and {MOST_CHANNELS} channels"
    if x.device.type not in ("cpu", "cuda") or torch._C._are_functorch_transforms_active():
        return "the kernels run on the CPU and on CUDA, outside torch.func transforms"
    steps = [step for step in tree.leaves((start.tau, start.sigma)) if isinstance(step, Tensor)]
    if any(step.requires_grad or not _is_per_sample(step) for step in steps):
        return "tau and sigma must be constants, one for each sample at most"
    whole = problem.h is None and method.fusable(problem)
    if type(K) is SecondOrder:
        return _match_tgv(problem, whole, unrolled)
    regularizer = _regularizer(problem.g, start.y, K)
    if regularizer is None or getattr(method, "diagonal", None):
        return "g must be L1, L21 or Huber over each entry or over all axes and channels, with scalar steps"
    fidelity = _fidelity(problem.f, x, ndim) if whole else None
    if fidelity is None and not method.uses_dual_update:
        return f"method {method.name!r} does not use the kernel's dual update"
    fused = FusedRegularizer(problem, regularizer) if fidelity is None else FusedTV(problem, regularizer, fidelity)
    if x.is_cuda and not fused.works_on_cuda():
        return "Triton is missing, or its kernel failed a first check"
    return fused


def _match_tgv(problem: Problem, whole: bool, unrolled: bool) -> Problem | str:
    f, g, K, x = problem.f, problem.g, problem.K, problem.like[0]
    if not (whole and K.ndim == 2 and x.ndim == 4 and x.device.type == "cpu"):
        return "the TGV kernel runs Chambolle-Pock steps on 2-D images on the CPU"
    if type(f) is not SeparableSum or type(g) is not SeparableSum or type(f.functions[1]) is not Zero:
        return "f and g are not TGV's"
    fidelity = _fidelity(f.functions[0], x, 2)
    parts = [_regularizer(part, problem.like[1], K) for part in g.functions]
    weights = [part.weight for part in parts if part and part.kind == "iso" and part.delta is None]
    if fidelity is None or fidelity.mask is not None or len(weights) != 2 or not all(map(_is_per_sample, weights)):
        return "the TGV kernel takes an unmasked ℓ₂ or ℓ₁ fidelity, and no weight maps"
    if unrolled and any(tensor.requires_grad for tensor in (fidelity.data, *weights, *tree.leaves(problem.like))):
        return "the TGV kernel has no backward pass, so it needs grad='implicit'"
    return FusedTGV(problem, fidelity, weights)


def _is_per_sample(value: Tensor) -> bool:
    return value.ndim == 0 or value.numel() == len(value)


def _tensor(value: Any, like: Tensor) -> Tensor:
    dtype = tree.real_dtype(like)
    if isinstance(value, Tensor):
        return value if value.dtype == dtype and value.device == like.device else value.to(like.device, dtype)
    return torch.full((), value, dtype=dtype, device=like.device)


def _aligned(value: Any, like: Tensor) -> Tensor:
    """With as many axes as `like`."""
    tensor = value if isinstance(value, Tensor) and value.is_complex() else _tensor(value, like)
    return tensor if tensor.ndim == like.ndim else tensor.reshape((1,) * (like.ndim - tensor.ndim) + tensor.shape)


def _regularizer(g: Function, y: Tensor, K: Any) -> Regularizer | None:
    # A subclass may override the prox.
    if type(g) not in (L1, L21, Huber, GroupNorm) or not isinstance(g, GroupNorm):
        return None
    axes, spatial = set(g._axes(y)), range(y.ndim - K.ndim, y.ndim)
    shared = {axis for axis in range(1, spatial.start) if y.shape[axis] > 1}
    if axes.intersection(spatial) or not (shared <= axes or shared.isdisjoint(axes)):
        return None
    weight = _tensor(g._per_group("weight", y), y)
    if weight.ndim:
        weight = _aligned(weight, y)
        if weight.shape[1] > 1:
            return None
        weight = weight if spatial.start == 2 else weight[:, 0]
    delta = _aligned(g._per_group("delta", y), y) if g._smoothed else None
    if delta is not None and not _is_per_sample(delta):
        return None
    return Regularizer(
        "iso" if shared <= axes else "aniso", weight, delta if delta is None else delta.flatten(), K.boundary, K.spacing
    )


def _fidelity(f: Function, x: Tensor, ndim: int) -> Fidelity | None:
    def image(value: Any) -> Tensor:
        tensor = _aligned(value, x)
        return tensor if x.ndim == ndim + 2 else tensor[:, None]

    def data(holder: Function, name: str) -> Tensor:
        value = holder._held(name, x)
        value = value if isinstance(value, Tensor) else x.new_full((), value)
        return image(value if value.shape == x.shape else value.expand_as(x)).to(x.dtype)

    bounds: list[Tensor] = []
    if type(f) is Localised:
        bounds, f = [_aligned(bound, x) for bound in f.box._bounds(x)], f.function
        bounds = bounds if all(map(_is_per_sample, bounds)) else []
    if type(f) is Translated and type(f.function) is L1:
        unit = not isinstance(f.function.weight, Tensor) and f.function.weight == 1
        return Fidelity("l1", data(f, "shift"), None, *bounds) if unit else None
    if type(f) is not SquaredL2 or (isinstance(f.weight, Tensor) and f.weight.requires_grad):
        return None
    unit = not isinstance(f.weight, Tensor) and f.weight == 1
    return Fidelity("l2", data(f, "target"), None if unit else image(f._held("weight", x)), *bounds)


def _schedule(steps: Sequence[Step]) -> list[float]:
    return [value for step in steps for value in step]


class _Fused(Problem):
    backend = "fused"

    def __init__(self, problem: Problem) -> None:
        self.__dict__.update(problem.__dict__)


class FusedRegularizer(_Fused):
    """Any f and h, with the dual update of TV in a kernel."""

    def __init__(self, problem: Problem, regularizer: Regularizer) -> None:
        super().__init__(problem)
        self.regularizer = regularizer
        self.has_channels = problem.like.ndim == problem.K.ndim + 2  # type: ignore[operator]

    def _works(self, fidelity: Fidelity) -> bool:
        weight, delta = self.regularizer[1:3]
        return cuda_kernel_works(self.regularizer.model(fidelity.kind), fidelity.data, weight, delta, fidelity.mask)

    def works_on_cuda(self) -> bool:
        plain = self._holding("l2", self.like)
        weighted = plain._replace(mask=_aligned(1.0, plain.data))
        return self._works(plain) and (self.h is None or self._works(weighted))

    def _call(
        self, x: Tensor, y: Tensor, fidelity: Fidelity, steps: Any, schedule: list[float], measure: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not self.has_channels:
            x, y = x[:, None], y[:, :, None]
        kind, data, mask, lower, upper = fidelity
        model = self.regularizer.model(kind)
        tau, sigma = _tensor(steps[0], x), _tensor(steps[1], x)
        weight, delta = self.regularizer[1:3]
        x, y, sums = tv_iterations(x, y, data, weight, delta, mask, tau, sigma, schedule, model, lower, upper, measure)
        return (x, y, sums) if self.has_channels else (x[:, 0], y[:, :, 0], sums)

    def ascend(self, y: Tensor, x: Tensor, sigma: Any) -> Tensor:
        kind = "l2" if x.is_cuda else "given"
        return self._call(x, y, self._holding(kind, x), (sigma, sigma), _schedule([Step(tau=0.0)]), False)[1]

    def step(self, x: Tensor, y: Tensor, tau: Any, sigma: Any, step: Step) -> tuple[Tensor, Tensor]:
        """On the CPU the kernel also takes the extrapolation and the relaxation."""
        if x.is_cuda or step.tau == 0 or isinstance(step.theta, Tensor):
            return super().step(x, y, tau, sigma, step)
        update = self._holding("given", self.descend(x, y, times(tau, step.tau)))
        return self._call(x, y, update, (sigma, sigma), _schedule([step]), False)[:2]

    def approach_prox(
        self, x: Tensor, y: Tensor, point: Tensor, weight: Tensor, tau: Tensor, sigma: Tensor, steps: Sequence[Step]
    ) -> tuple[Tensor, Tensor]:
        fidelity = self._holding("l2", point)._replace(mask=weight if self.has_channels else weight[:, None])
        return self._call(x, y, fidelity, (tau, sigma), _schedule(steps), False)[:2]

    def _holding(self, kind: str, x: Tensor) -> Fidelity:
        return Fidelity(kind, x if self.has_channels else x[:, None])


class FusedTV(FusedRegularizer):
    """Whole iterations of TV denoising in a kernel."""

    whole = True

    def __init__(self, problem: Problem, regularizer: Regularizer, fidelity: Fidelity) -> None:
        super().__init__(problem, regularizer)
        self.fidelity = fidelity
        x = problem.like
        plain = fidelity.kind == "l2" and fidelity.mask is None
        self.measures = x.device.type == "cpu" and (plain or fidelity.lower is not None)
        tracked = [fidelity.data, regularizer.weight, regularizer.delta, *tree.leaves(problem.like)]
        recorded = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tracked)
        # The backward pass tapes one run, and the forward one holds a slab of five fields per iteration.
        sample_bytes = 5 * x.element_size() * math.prod(x.shape[1:])
        small = sample_bytes <= CACHE_BYTES and regularizer.boundary == "neumann"
        # The ring of a 20-step run has 32 slabs.
        narrow = 32 * sample_bytes // x.shape[-problem.K.ndim] <= 2 * CACHE_BYTES  # type: ignore[operator]
        self.longest_run = 10 if recorded else 250 if small or x.is_cuda else 20 if narrow else 10

    def works_on_cuda(self) -> bool:
        return self._works(self.fidelity) and super().works_on_cuda()

    def iterate(
        self, x: Tensor, y: Tensor, tau: Any, sigma: Any, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tensor, Tensor, Measures | None]:
        measure = measure and self.measures
        x, y, sums = self._call(x, y, self.fidelity, (tau, sigma), _schedule(steps), measure)
        return x, y, Measures(*sums.unbind()) if measure else None


class FusedTGV(_Fused):
    """Whole iterations of 2-D TGV denoising in a kernel, when autograd is not recording."""

    longest_run = 10

    def __init__(self, problem: Problem, fidelity: Fidelity, weights: list[Tensor]) -> None:
        super().__init__(problem)
        K: Any = problem.K
        self.data, self.weights, self.model = (
            fidelity.data,
            weights,
            model_name("tgv", fidelity.kind, K.boundary, K.spacing),
        )

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        if torch.is_grad_enabled() and any(t.requires_grad for t in (*x, *y, self.data, *self.weights)):
            return super().iterate(x, y, tau, sigma, steps)
        sizes = tree.leaves(tree.apply(lambda leaf, step: _tensor(step, leaf), (x, y), (tau, sigma)))
        state = torch.ops.torchpdhg.tgv_iterations(
            [*x, *y], self.data, self.weights, sizes, _schedule(steps), self.model
        )
        return tuple(state[:2]), tuple(state[2:]), None

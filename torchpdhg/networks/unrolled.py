"""Unrolled PDHG: a fixed number of iterations as a trainable network, run on fused kernels where possible."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_finite, widen
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_on_host, skip_device_checks
from torchpdhg.core.iteration import primal_dual_step
from torchpdhg.core.linalg import quantise, restrict
from torchpdhg.core.module import Module, get_kind, match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import is_number, require_choice, require_count
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L21, Function, SquaredL2, Zero
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.functions.simplify import absorb_weights, reweight, simplify_function
from torchpdhg.functions.total_variation import match_tv_kernel
from torchpdhg.kernels.autograd import is_eager
from torchpdhg.kernels.filters import FilterKernel, make_primal_step
from torchpdhg.kernels.tv import Fidelity, import_launcher
from torchpdhg.networks.equilibrium import find_equilibrium
from torchpdhg.networks.stages import LEAST_NORM, MOST_NORM, apply_network, run_stages, select_stage
from torchpdhg.operators import FilterBank, Gradient, LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.problems.keywords import require_known
from torchpdhg.solvers.fused.base import build_learned_steps, match_fidelity
from torchpdhg.solvers.fused.filters import match_filter_kernel
from torchpdhg.solvers.fused.first_use import is_tv_trusted
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import ConvergenceWarning, Solution
from torchpdhg.solvers.solve import solve
from torchpdhg.solvers.steps import SAFETY, SMOOTH_LIMIT, bound_operator_norm, compute_lipschitz

PARTS = ("steps", "theta", "weight", "operator", "prox")
# The default first primal step.
TAU = 0.25
# With `tol`: the most iterations of a training step, and the curvature from which a regularizer counts as not smooth.
TRAINING_ITERATIONS, MOST_CURVATURE = 500, 1e3
# The most iterations of an equilibrium model outside training.
MOST_ITERATIONS = 5000
# The iterations in one call of TV's kernel, whose backward pass keeps them all in the cache.
RUN = 10

# The arguments of `run_stages`: a stage, the first state, and the count.
Stages = tuple[Callable[[int, Any], tuple[Any, Tensor]], Any, int]
# From y or None for zeros, x, σ and the regularizer's weight to the updated y and Kᴴ of it.
DualUpdate = Callable[[Tree, Tensor, Tensor, Tensor], tuple[Tree, Tensor]]
# From x, y or None, the data and a (B, count, 5) schedule to x and y.
Run = Callable[[Tensor, Tensor | None, Tensor, Tensor], tuple[Tensor, ...]]


class _Steps(NamedTuple):
    """The per-iteration PDHG parameters: (B,) step sizes τ and σ, extrapolation θ and the regularization weight."""

    tau: Tensor
    sigma: Tensor
    theta: Tensor
    weight: Tensor


class _Terms(NamedTuple):
    """The problem f(x) + g(Kx) + h(x) that unrolled PDHG runs on: f, g, h, each K, the initial x and step size."""

    start: Tensor
    f: Function
    h: Function | None
    # The regularizer with its weight map, and the K of each iteration.
    g: Function
    operators: list[Any]
    # The first primal step: a number, or one for each sample.
    tau: Any


class UnrolledPDHG(Module):
    """An unrolled, trainable network of Chambolle-Pock iterations on fidelity(Ax − y) + weight·regularizer(Kx).

    Untrained, it equals `solve(..., method="chambolle_pock", tol=0, max_iter=iterations)` from x = Aᴴy with
    the same `tau`. With a forward operator A or a learned `prox`, the fidelity must be smooth and enters by
    its gradient, as in `method="condat_vu"`. Where that step would diverge, as under a `Radon`, or where the default
    one would stall because ‖A‖ is below 0.2, the default step and the start are divided by ‖A‖², for each sample.

    Args:
        operator: K; `Gradient()` by default, or a `FilterBank` to learn the analysis filters.
        regularizer: A function of Kx; isotropic TV's `L21(dim=(1, 2))` by default.
        fidelity: A function of the residual; `SquaredL2()` by default.
        iterations: How many are unrolled.
        weight: The first value of the regularizer's weight. With 0 the network has no regularizer.
        tau: The first primal step. The dual step starts as the largest that converges.
        learn: Which of `"steps"`, `"theta"`, `"weight"`, `"operator"` and `"prox"` are trained.
        shared: True for one copy of each part, False for one per iteration, or the names of those to share.
        constrain: Keep τσ‖K‖² < 1 and θ ≤ 1 whatever is learned.
        weight_map: A network from Aᴴy to the logarithm of a factor on the weight, with one channel or one for
            each channel of Kx; a `CNN` starts at a factor of 1. After `Gradient` it may have one for each direction,
            or for each direction and channel, in that order.
        prox: Any module from images to images, applied as the primal prox and trained with the rest. For a trained
            denoiser as a prior, see `PlugAndPlay`.
        tol: If set, `forward` runs to this tolerance, and trains by implicit gradients in constant memory. With a
            `prox` that is a deep equilibrium model, which stops when an iteration moves x by less than `tol` times
            the spread of its start. A training step takes at most 500 iterations, and warns if they were too few.
        ndim: Axes of space, from 1 to 3. It sets those of the default operator, and a wrapper reads it. None takes
            the operator's own, or else 2.
        checkpoint: Memory grows only as the square root of `iterations`, at the cost of a second forward pass.

    >>> from torchpdhg.functions import L1
    >>> from torchpdhg.operators import FilterBank
    >>> network = UnrolledPDHG(FilterBank(8, 3), L1(), iterations=5)
    >>> network(torch.rand(2, 1, 16, 16)).shape
    torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        operator: LinearOperator | None = None,
        regularizer: Function | None = None,
        fidelity: Function | None = None,
        *,
        iterations: int = 10,
        weight: float = 0.1,
        tau: float = TAU,
        learn: Sequence[str] = PARTS,
        shared: bool | Sequence[str] = False,
        constrain: bool = False,
        weight_map: nn.Module | None = None,
        prox: nn.Module | None = None,
        tol: float | None = None,
        ndim: int | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        require_count(iterations, "iterations")
        if not (0 <= weight < math.inf and 0 < tau < math.inf):
            raise ValueError(f"tau must be positive, and weight positive or zero, not {tau} and {weight}")
        if not (prox is None or isinstance(prox, nn.Module)):
            raise TypeError(f"prox must be an nn.Module from images to images, not {type(prox).__name__}")
        if getattr(prox, "takes_noise_level", False):
            warnings.warn(
                "prox is called with no noise level, which a Denoiser then has to guess at every iteration; for a "
                "trained denoiser as a prior, pass regularizer=PlugAndPlay(denoiser) to deblur or reconstruct",
                stacklevel=2,
            )
        shared = PARTS * shared if isinstance(shared, bool) else shared
        self.learn, self.shared = ([parts] if isinstance(parts, str) else list(parts) for parts in (learn, shared))
        for part in self.learn + self.shared:
            require_choice(part, PARTS, "each entry of learn and shared")
        self.iterations, self.weight, self.tau, self.constrain, self.tol = iterations, weight, tau, constrain, tol
        self.ndim, self.checkpoint = _choose_ndim(operator, ndim), checkpoint
        if isinstance(operator, FilterBank) and regularizer is None:
            warnings.warn(
                "the default regularizer is TV's, and after a FilterBank its norms would run along a whole axis of "
                "space; pass L1(), or L21(dim=1) to join the filters",
                stacklevel=2,
            )
        self.regularizer = L21(dim=(1, 2)) if regularizer is None else regularizer
        self.fidelity = SquaredL2() if fidelity is None else fidelity
        if weight_map is not None and not isinstance(self.regularizer, GroupNorm):
            raise ValueError("a weight map needs a regularizer that sums over pixels: L1, L21 or Huber")
        self.weight_map = weight_map
        self.operators: Any = self._copy_part("operator", Gradient(self.ndim) if operator is None else operator)
        self.proxes: Any = self._copy_part("prox", prox)
        # All start at zero, and multiply or add to the untrained values.
        self.log_tau, self.log_sigma = self._make_zeros("steps"), self._make_zeros("steps")
        self.theta_change, self.log_weight = self._make_zeros("theta"), self._make_zeros("weight")
        # Unconstrained steps keep to the untrained operator's norm, so that learning its scale has an effect.
        self.first_norm: Tensor | None
        self.register_buffer("first_norm", None if constrain else _measure_learned_norm(self.operators[0]))
        if tol is not None:
            self._require_one_problem()

    @classmethod
    def _from_record(cls, *arguments: Any, ndim: int | None = None, **keywords: Any) -> Self:
        """Build the network from the arguments saved in a model file.

        The saved `ndim` is kept even if the network's `Gradient` has more axes.
        """
        network = cls(*arguments, **keywords)
        network.ndim = ndim or network.ndim
        return network

    def _count_copies(self, part: str) -> int:
        return 1 if part in self.shared or part not in self.learn else self.iterations

    def _make_zeros(self, part: str) -> nn.Parameter:
        return nn.Parameter(torch.zeros(self._count_copies(part)), requires_grad=part in self.learn)

    def _copy_part(self, part: str, module: nn.Module | None) -> nn.ModuleList:
        if module is None:
            return nn.ModuleList()
        if part not in self.learn:
            return nn.ModuleList([copy.deepcopy(module).requires_grad_(False)])
        count = self._count_copies(part) if any(True for _ in module.parameters()) else 1
        return nn.ModuleList([module, *(copy.deepcopy(module) for _ in range(count - 1))])

    def _get_argument(self, name: str) -> Any:
        if name in ("operator", "prox"):
            return next(iter(self.operators if name == "operator" else self.proxes), None)
        return getattr(self, name)

    def _require_one_problem(self) -> None:
        # The step changes the answer only where a prox follows it.
        parts = self.operators, self.log_weight, self.proxes, self.log_tau if len(self.proxes) else ()
        if any(len(copies) > 1 for copies in parts):
            raise ValueError("running to convergence needs the same parts in every iteration; pass shared=True")

    @place_arguments
    def forward(self, y: Tensor, operator: LinearOperator | None = None, *, iterates: bool = False) -> Tensor:
        """Restore a batch from y = A x + noise; without `operator`, A is the identity.

        With `iterates`, the result is x after each iteration, along a new first axis.
        """
        if self.tol is not None and iterates:
            raise ValueError("with tol the network runs to convergence, and has no fixed iterates; set tol to None")
        y = as_data(y, "y")
        if self.tol is None:
            return match_precision(self._unroll(widen(y), operator, iterates), y)
        x = (self._find_equilibrium if len(self.proxes) else self._run_to_tolerance)(widen(y), operator)
        if x.requires_grad:
            # The answer does not depend on how it is reached, but DDP waits for every parameter's gradient.
            x = x + 0 * torch.cat([self.log_tau, self.log_sigma, self.theta_change]).sum().to(tree.real_dtype(x))
        return match_precision(x, y)

    def _find_equilibrium(self, y: Tensor, operator: LinearOperator | None) -> Tensor:
        """Find the image that one more iteration, with its learned prox, leaves as it is."""
        self._require_one_problem()
        if self.tol is None or not (is_number(self.tol) and 0 < self.tol < math.inf):
            raise ValueError(f"tol must be a positive number, or None to unroll, not {self.tol!r}")
        require_finite(y, "y")
        x, f, h, g, operators, first_tau = self._build_terms(y, operator)
        problem = Problem(f, self._apply_weight(g), operators[0], h, x)
        tau = self._compute_steps([problem], first_tau)[0][0]
        # A fixed point depends on neither σ nor θ, so they take values at which plain PDHG converges.
        sigma = _bound_sigma(tau, compute_lipschitz(problem), bound_operator_norm(problem)).detach()

        def update_x(x: Tensor, dual: Tree) -> Tensor:
            return apply_network(self.proxes[0], problem.descend(x, dual, tau))

        def step(z: Tree) -> Tree:
            return primal_dual_step(z[0], z[1], update_x, lambda dual, x: problem.ascend(dual, x, sigma))

        with torch.no_grad():
            start = x.detach(), problem.ascend(make_range_zeros(problem.K, x), x, sigma)
        limit = TRAINING_ITERATIONS if self.training and torch.is_grad_enabled() else MOST_ITERATIONS
        return find_equilibrium(step, start, (1.0, (tau.detach() / sigma).sqrt()), self.tol, limit)[0]

    def _run_to_tolerance(self, y: Tensor, operator: LinearOperator | None) -> Tensor:
        if not (self.training and torch.is_grad_enabled()):
            return self.solve(y, operator, tol=self.tol).x
        solution = self.solve(y, operator, tol=self.tol, max_iter=TRAINING_ITERATIONS)
        if any(part.requires_grad for part in self.operators.parameters()) and self._has_kinks(solution):
            warnings.warn(
                "the regularizer is not smooth, or its delta has become tiny, so implicit gradients of learned filters "
                "are slow and may be cut short; use Huber with a fixed delta, or unroll with tol=None",
                ConvergenceWarning,
                stacklevel=find_caller_level(),
            )
        return solution.x

    def _has_kinks(self, solution: Solution) -> bool:
        """Whether the regularizer is non-smooth, or has a gradient whose Lipschitz constant is too large to use."""
        curvature = self._apply_weight(self.regularizer).lipschitz(tree.detach(solution.y))
        return curvature is None or bool((curvature * self.operators[0].norm(solution.x) ** 2 > MOST_CURVATURE).any())

    @skip_device_checks
    def _unroll(self, y: Tensor, operator: LinearOperator | None, iterates: bool) -> Tensor:
        x, f, h, g, operators, first_tau = self._build_terms(y, operator)
        problems = [
            Problem(f, g, K, h, x) for K in (self.operators if self.first_norm is None else [self.operators[0]])
        ]
        theta = 1 + widen(self.theta_change)
        # Reflected at 1 rather than clamped, so that it keeps a gradient there.
        theta = torch.where(theta > 1, 2 - theta, theta).clamp_min(0) if self.constrain else theta
        count, weights = self.iterations, self.weight * widen(self.log_weight).exp()
        tau, sigma = self._compute_steps(problems, first_tau)
        steps = _Steps(tau, sigma, theta.expand(count), weights.expand(count))
        stages = _build_stages(problems[0], operators, self.proxes, steps, iterates)
        return run_stages(*stages, self.checkpoint, iterates)

    def solve(self, y: Tensor, operator: LinearOperator | None = None, **options: Any) -> Solution:
        """Minimise the objective with the learned parameters to convergence, by `torchpdhg.solve` with `options`."""
        require_known("UnrolledPDHG.solve", options)
        if len(self.proxes):
            raise ValueError("a network with a learned prox minimises no objective; set its tol, and call it")
        self._require_one_problem()
        x, f, h, g, operators, _ = self._build_terms(y, operator)
        return solve(f, self._apply_weight(g), operators[0], x, smooth=h, **options)

    def _build_terms(self, y: Tensor, A: LinearOperator | None) -> _Terms:
        A = None if A is None else as_operator(A, name="operator")
        x, data = y if A is None else match_precision(A.adjoint(y), y), self.fidelity.translated(y)
        f, h, tau = data, None, self.tau
        if A is not None or len(self.proxes):
            A = None if A is None else prepare_operator(A, x)
            f, h = Zero(), data if A is None else data @ A
            x, tau = self._scale_start(x, y, A)
        g, operators = self.regularizer, list(self.operators)
        if self.weight_map is not None:
            channels = torch.cat([x.real, x.imag], 1) if x.is_complex() else x
            maps = apply_network(self.weight_map, channels).contiguous().clamp(-15, 15).exp()
            if isinstance(K := operators[0], Gradient):
                # Differences have their directions on an axis of their own.
                directions = 1 if maps.shape[1] == x.shape[1] or maps.shape[1] % K.ndim else K.ndim
                pairs = [absorb_weights(g, each, maps.unflatten(1, (directions, -1))) for each in operators]
                g, operators = pairs[0][0], [each for _, each in pairs]
            else:
                g = reweight(g, maps)
        return _Terms(x, f, h, g, operators, tau)

    def _scale_start(self, x: Tensor, y: Tensor, A: LinearOperator | None) -> tuple[Tensor, Any]:
        """Return the initial image and primal step size, divided by ‖A‖² if PDHG would diverge or stall."""
        one, constant = tree.fill(y, 1.0), self.fidelity.lipschitz(y)
        curvature = one * (1.0 if constant is None else constant)
        # Any other fidelity has a bounded gradient, whose curvature alone makes nothing diverge.
        curvature = curvature if self.fidelity.traits.quadratic else curvature.clamp_max(1)
        norm = one if A is None else one * A.norm(x)
        diverges = (self.tau * curvature * norm**2 > 2) & ((norm > MOST_NORM) | (not self.constrain))
        stalls = (norm > 0) & (norm < LEAST_NORM) & (self.tau == TAU)
        gain = torch.where(diverges | stalls, quantise(norm, 64) ** 2, 1.0)
        tau = torch.where(diverges | stalls, TAU / (gain * quantise(curvature.clamp_min(1), 64)), self.tau)
        return tree.divide(x, gain), tau

    def _apply_weight(self, g: Function) -> Function:
        return reweight(g, self.weight * widen(self.log_weight[0]).exp())

    def _compute_steps(self, problems: list[Problem], first_tau: Any) -> tuple[Tensor, Tensor]:
        """Compute the primal and dual step sizes τ and σ of every iteration, each as (iterations, B).

        `problems` has one entry for each distinct operator K whose norm counts.
        """
        one, lipschitz = tree.fill(problems[0].like, 1.0), compute_lipschitz(problems[0])
        norms = [bound_operator_norm(problem) for problem in problems] if self.first_norm is None else [self.first_norm]
        tau, slack = one * first_tau * widen(self.log_tau).exp()[:, None], widen(self.log_sigma)[:, None]
        if self.constrain:
            slack = torch.where(slack > 0, -slack, slack)
            tau = tau if lipschitz is None else torch.minimum(tau, SMOOTH_LIMIT / lipschitz)
        # One norm may stay a Python number, which takes no operations.
        norm = (
            norms[0] if len(norms) == 1 and isinstance(norms[0], float) else torch.stack([one * each for each in norms])
        )
        sigma = _bound_sigma(tau, lipschitz, norm) * slack.exp()
        return tau.expand(self.iterations, -1), sigma.expand(self.iterations, -1)


def _bound_sigma(tau: Tensor, lipschitz: Any, norm: Any) -> Tensor:
    """Compute the largest dual step with which PDHG converges, from τ, the smooth term's curvature and ‖K‖."""
    room = 1 / tau if lipschitz is None else (1 / tau - lipschitz / 2).clamp_min(1e-3 / tau)
    return room * (SAFETY / norm) ** 2


def _choose_ndim(operator: Any, ndim: int | None) -> int:
    """Return a network's number of spatial axes: `ndim` checked against the operator's, or the operator's if it is
    None.
    """
    stated = (getattr(part, "ndim", None) for part in ([] if operator is None else operator.modules()))
    own = max((count for count in stated if isinstance(count, int)), default=2)
    if ndim is None:
        return own
    require_choice(ndim, (1, 2, 3), "ndim")
    # Differences may leave out the first axes, such as time.
    if (isinstance(operator, FilterBank) and own != ndim) or (isinstance(operator, Gradient) and own > ndim):
        raise ValueError(f"ndim is {ndim}, but the operator has ndim={own}; build both with the same")
    return ndim


def _measure_learned_norm(operator: Any) -> Tensor | None:
    """Compute the operator norm of a learnable linear operator; None if it is not learnable or needs an input shape."""
    if not list(operator.parameters()):
        return None
    try:
        return quantise(operator.norm().max(), 64)
    except ValueError:
        return None


def _build_stages(problem: Problem, operators: Sequence[Any], proxes: Any, steps: _Steps, iterates: bool) -> Stages:
    """Return a function that advances unrolled PDHG, its initial state, and the number of times to call it.

    `problem` gives f, g, h and the start. Each iteration has its own K and prox, or all share one.
    """
    x, count, fidelity = problem.like, len(steps.tau), None
    if problem.h is None and is_eager(x):
        fidelity = match_fidelity(simplify_function(problem.f, x), x)
        if fidelity is not None and (run := _match_tv_run(problem.g, operators[0], x, fidelity)) is not None:
            return _build_kernel_stages(run, x, fidelity.data, steps, 1 if iterates else RUN)
    updates = [_build_dual_update(problem.g, K, x) for K in operators]
    tau, sigma, theta, weight = (each.to(tree.real_dtype(x)).unbind() for each in steps)

    plain = fidelity is not None and fidelity.kind == "l2" and fidelity.mask is None and fidelity.lower is None
    descend = make_primal_step() if plain and is_on_host(x) and not x.is_complex() and x.numel() else None

    def run_stage(k: int, state: tuple[Tensor, Any]) -> tuple[Any, Tensor]:
        def update_x(x: Tensor, dual: Any) -> Tensor:
            x = problem.descend_along(x, dual[1], tau[k])
            return apply_network(select_stage(proxes, k), x) if len(proxes) else x

        def update_y(dual: Any, x: Tensor) -> Any:
            return select_stage(updates, k + 1)(dual[0], x, sigma[k + 1], weight[k + 1])

        if k == count - 1:
            after = update_x(*state), None
        elif descend is None or not (_is_like(state[0], x) and _is_like(state[1][1], x)):
            after = primal_dual_step(*state, update_x, update_y, theta[k])
        else:
            moved, ahead = descend(state[0], state[1][1], cast(Fidelity, fidelity).data, tau[k], theta[k])
            after = moved, update_y(state[1], ahead)
        return after, after[0]

    return run_stage, (x, updates[0](None, x, sigma[0], weight[0])), count


def _is_like(value: Tensor, x: Tensor) -> bool:
    """Whether a kernel for x can read this tensor too, which a user's own operator may have made."""
    return is_eager(value) and (value.shape, value.dtype) == (x.shape, x.dtype)


def _build_kernel_stages(run: Run, x: Tensor, data: Tensor, steps: _Steps, length: int) -> Stages:
    """Build a function that runs `length` unrolled PDHG iterations of TV denoising in one call of a compiled kernel.

    It is returned with its first state and call count.

    The kernel's first step is a dual update alone, and each later one has the next iteration's dual update.
    """
    tau, sigma, theta, weight = steps
    before = (torch.cat([get_constant(0.0, each).expand_as(each[:1]), each]) for each in (tau, theta))
    # Nothing uses the last dual update.
    schedule = _stack_schedule(x, *before, *(torch.cat([each, each[-1:].detach()]) for each in (sigma, weight)))
    runs = schedule.tensor_split(list(range(length + 1, len(tau) + 1, length)), 1)

    def run_stage(index: int, state: tuple[Tensor, Tensor | None]) -> tuple[Any, Tensor]:
        after = run(*state, data, runs[index])
        return after, after[0]

    return run_stage, (x, None), len(runs)


def _stack_schedule(x: Tensor, tau: Tensor, theta: Tensor, sigma: Tensor, weight: Tensor) -> Tensor:
    """Stack the PDHG parameters (τ, σ, θ, 1, weight) as (B, iterations, 5), for the compiled TV kernel."""
    columns = torch.broadcast_tensors(tau.T, sigma.T, theta, get_constant(1.0, theta), weight)
    return torch.stack([each.to(tree.real_dtype(x)) for each in columns], 2)


def _match_tv_run(g: Any, K: Any, x: Tensor, fidelity: Fidelity) -> Run | None:
    """Return a function that runs PDHG iterations in a compiled kernel if g(Kx) is total variation, or else None."""
    kernel = match_tv_kernel(g, K, x) if get_kind(K) is Gradient else None
    if kernel is None or kernel.separate or not kernel.has_channels:
        return None
    model, constants = kernel.model(fidelity.kind), (kernel.weight, kernel.delta, fidelity.mask)
    if not (is_on_host(x) or is_tv_trusted(model, x, *constants, torch.is_grad_enabled(), learned=True)):
        return None
    steps, zeros = (
        build_learned_steps(model, import_launcher(x)),
        get_constant(0.0, x).expand(len(x), K.ndim, *x.shape[1:]),
    )
    return lambda x, y, data, schedule: steps(x, zeros if y is None else y, data, *constants, schedule)


def _build_dual_update(g: Any, K: Any, like: Tensor) -> DualUpdate:
    """Build the PDHG dual update y ← prox of σg* at y + σKx, using a compiled TV or filter bank kernel if possible."""
    kernel = match_filter_kernel(g, K, like) if get_kind(K) is FilterBank else None
    run = _match_tv_run(g, K, like, Fidelity("l2", like)) if is_eager(like) else None

    def update(y: Tree, x: Tensor, sigma: Tensor, weight: Tensor) -> tuple[Tree, Tensor]:
        # A prox of the user's own may have made x complex.
        if isinstance(kernel, FilterKernel) and x.dtype == like.dtype:
            shape = (len(x), x.shape[1] // K.channels * K.filters, *x.shape[2:])
            if y is None:
                y = x.new_zeros(()).expand(shape) if is_on_host(x) else x.new_zeros(shape)
            return kernel.ascend(y, x, sigma, factor=weight)
        if run is not None and x.dtype == like.dtype:
            zero = get_constant((0.0,), weight)
            y = run(x, y, x.detach(), _stack_schedule(x, zero[None], zero, sigma[None], weight[None]))[1]
        else:
            point = tree.scale(K(x), sigma) if y is None else tree.add_scaled(y, sigma, K(x))
            y = reweight(g, weight).prox_conjugate(point, sigma)
        return y, restrict(K.adjoint(y), like)

    return update

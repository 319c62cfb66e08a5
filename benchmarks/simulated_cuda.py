"""A stand-in for a GPU, which runs the CUDA branches of the library on real values and counts what they ask of it.

    with simulate() as counts:
        pdhg.denoise(y.to("cuda"), 0.1)

A tensor "on the device" is a CPU tensor whose storage is tagged. It reports `cuda:0`, and may meet host tensors only
where CUDA allows that. Triton programs run in the interpreter, so `TRITON_INTERPRET=1` must be set before Triton is
imported. A CUDA graph is a list of operations on fixed memory. Nothing here can show a time or a race.
"""

import pkgutil
import warnings
import weakref
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("cuda", 0)
# Where a storage lies. torch's backward formulas make constants without saying where, and those suit either side.
HOST, GPU, EITHER = "host", "gpu", "either"
# Operations whose result, or whose result's size, the host must wait for.
WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_coalesce", "_to_sparse", "_to_sparse_csr"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"),
}
FROM_VALUES = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)


@dataclass
class Counts:
    operations: int = 0
    programs: int = 0
    replays: int = 0
    waits: int = 0
    uploads: int = 0

    @property
    def launches(self):
        """All that Python starts on the device: torch's operations, Triton's programs and replays of graphs."""
        return self.operations + self.programs + self.replays


@contextmanager
def _unseen():
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        yield


def _list_tensors(*values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


def _get_storage(tensor):
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.strided:
            # Wrappers, such as those of torch.func, have no storage of their own.
            while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
                tensor = torch._C._functorch.get_unwrapped(tensor)
            return tensor.untyped_storage()
        with _disable_current_modes():
            plain = tensor.detach()
            return (plain._values() if plain.layout == torch.sparse_coo else plain.values()).untyped_storage()


def _locate(tensor):
    return getattr(_get_storage(tensor), "side", HOST)


def _tag(tensor, side):
    _get_storage(tensor).side = side
    return tensor


class _Copy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, simulation, side):
        ctx.back = simulation, HOST if side == GPU else GPU
        simulation.count("uploads" if side == GPU else "waits")
        with _unseen():
            return _tag(tensor.detach().clone(), side)

    @staticmethod
    def backward(ctx, gradient):
        return _Copy.apply(gradient, *ctx.back), None, None


class _Address:
    """A tensor as a graph knows it: a piece of memory, which the graph keeps alive only if it allocated it."""

    def __init__(self, tensor):
        self.storage, self.dtype = weakref.ref(tensor.untyped_storage()), tensor.dtype
        self.layout = tensor.storage_offset(), tensor.shape, tensor.stride()
        self.bits = tensor.is_conj(), tensor.is_neg()

    def read(self):
        if self.storage() is None:
            raise RuntimeError("a CUDA graph read memory that was freed after its capture")
        tensor = torch.empty(0, dtype=self.dtype).set_(self.storage(), *self.layout)
        tensor = tensor.conj() if self.bits[0] else tensor
        return torch._neg_view(tensor) if self.bits[1] else tensor


class _Graph:
    """`torch.cuda.CUDAGraph`. As on a GPU, capturing changes no memory, and a replay runs no Python of the library."""

    def __init__(self, simulation):
        self.simulation, self.nodes, self.allocated, self.before = simulation, [], {}, {}

    def capture_begin(self, *_, **__):
        if self.simulation.graph is not None:
            raise RuntimeError("a capture is under way already")
        self.simulation.graph = self

    def register_generator_state(self, generator):
        pass

    def pool(self):
        return None

    def capture_end(self):
        self.simulation.graph = None
        with _unseen():
            for storage, contents in self.before.values():
                storage.copy_(contents)
            for storage in self.allocated.values():
                storage.fill_(255)
        self.before = {}

    def save_inputs(self, tensors):
        with _unseen():
            for storage in map(_get_storage, tensors):
                if id(storage) not in self.allocated and id(storage) not in self.before:
                    self.before[id(storage)] = storage, storage.clone()

    def add(self, call, arguments, options, results):
        def freeze(tensor):
            if _locate(tensor) != GPU:
                return tensor.clone()
            return _Address(tensor) if tensor.layout == torch.strided else tensor

        with _unseen():
            self.nodes.append((call, *tree_map_only(Tensor, freeze, (arguments, options, results))))

    def replay(self):
        self.simulation.count("replays")
        with _unseen(), torch.no_grad():
            for call, *parts in self.nodes:
                arguments, options, results = tree_map_only(_Address, _Address.read, parts)
                for target, value in zip(results, _list_tensors(call(*arguments, **options))):
                    if target is not None:
                        target.copy_(value)


class _Calls(TorchFunctionMode):
    """Answers what Python asks about devices, and tells `_Operations` where a call is meant to make its tensors."""

    def __init__(self, simulation):
        super().__init__()
        self.simulation = simulation

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, simulation = dict(options or {}), self.simulation
        name = getattr(getattr(function, "__self__", None), "__name__", None)
        if name in ("device", "is_cuda", "is_cpu"):
            there = _locate(arguments[0]) != HOST
            return {"device": DEVICE, "is_cuda": True, "is_cpu": False}[name] if there else function(*arguments)
        if function is torch._C._nn._parse_to and arguments and isinstance(arguments[0], Tensor):
            return function(_get_device(arguments[0]), arguments[0].dtype)
        if function in (Tensor.to, Tensor.cuda, Tensor.cpu):
            return self._move(function, *arguments, **options)
        given = _list_tensors(arguments, options)
        there = any(_locate(each) == GPU for each in given)
        if function in (Tensor.numpy, Tensor.__array__) and there and not options.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        if function in (Tensor.tolist, Tensor.numpy, Tensor.__repr__) and there:
            simulation.count("waits")
            with _unseen():
                return function(_tag(arguments[0].detach().clone(), HOST), **options)
        if options.get("device") is not None and function is not torch.device:
            there = torch.device(options["device"]).type == "cuda"
            if there and options.get("generator") is not None:
                raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
            options["device"] = "cpu" if there else options["device"]
        if function in FROM_VALUES:
            if function is not Tensor.new_tensor and isinstance(arguments[0], Tensor):
                return self._place(function(*arguments, **options), GPU if there else HOST)
            learned = options.pop("requires_grad", False)
            with _unseen():
                made = function(*arguments, **options)
            return self._place(made, GPU if there else HOST).requires_grad_(learned)
        with simulation.aim(GPU if there else HOST, "device" in options):
            return function(*arguments, **options)

    def _move(self, function, tensor, *arguments, **options):
        if function is not Tensor.to:
            return self._place(tensor, GPU if function is Tensor.cuda else HOST)
        if arguments and isinstance(arguments[0], Tensor):
            arguments = _get_device(arguments[0]), arguments[0].dtype
        copy = options.pop("copy", False)
        device, dtype, _, layout = torch._C._nn._parse_to(*arguments, **options)
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        # As in torch, an upload converts the type on the host.
        with self.simulation.aim(_locate(tensor), False):
            tensor = tensor.to(dtype or tensor.dtype, copy=copy, memory_format=layout or torch.preserve_format)
        return tensor if device is None else self._place(tensor, GPU if device.type == "cuda" else HOST)

    def _place(self, tensor, side):
        return tensor if (_locate(tensor) == HOST) == (side == HOST) else _Copy.apply(tensor, self.simulation, side)


def _get_device(tensor):
    return torch.device("cpu") if _locate(tensor) == HOST else DEVICE


class _Operations(TorchDispatchMode):
    """Checks that an operation's tensors lie together, counts it, and tags what it makes."""

    def __init__(self, simulation):
        super().__init__()
        self.simulation = simulation

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options, simulation, name = options or {}, self.simulation, operation.overloadpacket.__name__
        if operation.namespace == "torchpdhg":
            with self, simulation.reenter():
                return operation.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *arguments, **options)
        with torch._C.DisableTorchFunction():
            given = _list_tensors(arguments, options)
            sides = [_locate(each) for each in given]
            there = GPU in sides or (not given and simulation.side == GPU)
            if there:
                self._count_transfers(name, arguments, [each for each, side in zip(given, sides) if side == HOST])
            writes = operation._schema.is_mutable and torch.Tag.inplace_view not in operation.tags
            if there and writes and simulation.graph is not None:
                simulation.graph.save_inputs(given)
            result = operation(*arguments, **options)
            results, known = _list_tensors(result), [_get_storage(each) for each in given]
            fresh = [each if all(_get_storage(each) is not own for own in known) else None for each in results]
            made = [each for each in fresh if each is not None] if name != "lift_fresh" else results
            side = GPU if there else HOST if HOST in sides else EITHER if given else simulation.side
            # With `device=`, a new tensor goes where it was asked to, whatever it takes its shape from.
            side = simulation.side if simulation.is_asked else EITHER if name == "lift_fresh" else side
            side = HOST if name == "lift_fresh" and simulation.side == HOST else side
            for each in made if name != "lift_fresh" or side == HOST or not result.ndim else ():
                _tag(each, side)
            if side == GPU and simulation.graph is not None:
                simulation.graph.allocated |= {id(own): own for own in map(_get_storage, made)}
            if side == GPU and (writes or made) and "empty" not in name:
                simulation.count("operations")
                if simulation.graph is not None:
                    simulation.graph.add(operation, arguments, options, fresh)
            return result

    def _count_transfers(self, name, arguments, hosts):
        simulation, indices = self.simulation, _list_tensors(arguments[1]) if name.startswith("index") else []
        if name in WAITING or (name == "index" and any(each.dtype == torch.bool for each in indices)):
            simulation.count("waits")
        for tensor in hosts:
            if name == "copy_" and tensor is arguments[0]:
                simulation.count("waits")
            elif name == "copy_" or (name in ("index", "index_put", "index_put_") and tensor is not arguments[0]):
                simulation.count("uploads", tensor.ndim > 0)
            elif tensor.ndim:
                raise RuntimeError(f"Expected all tensors to be on the same device, but found cuda:0 and cpu ({name})")


class _Simulation:
    def __init__(self):
        self.counts, self.graph, self.debug_mode = Counts(), None, 0
        # Where the running call of torch makes its tensors, and whether its `device=` said so.
        self.side, self.is_asked, self.skips_programs = EITHER, False, False

    def count(self, kind, amount=1):
        if kind in ("waits", "uploads") and amount and self.debug_mode in (1, "warn"):
            warnings.warn("called a synchronizing CUDA operation", stacklevel=1)
        if self.graph is None:
            setattr(self.counts, kind, getattr(self.counts, kind) + amount)
        elif kind in ("waits", "uploads") and amount:
            raise RuntimeError("CUDA error: operation not permitted when stream is capturing")

    @contextmanager
    def aim(self, side, is_asked):
        before, self.side, self.is_asked = (self.side, self.is_asked), side, is_asked
        try:
            yield
        finally:
            self.side, self.is_asked = before

    @contextmanager
    def reenter(self):
        """Watch the Python that torch calls back, such as our own operators and backward passes."""
        with torch._C._EnableTorchFunction(), _Calls(self), self.aim(EITHER, False):
            yield

    def run_backward(self, run, *arguments, **options):
        with self.reenter():
            return run(*arguments, **options)

    def launch(self, run, program, *arguments, **options):
        tensors = _list_tensors(arguments, options)
        if any(_locate(each) == HOST for each in tensors):
            raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
        self.count("programs")
        run = (lambda *_, **__: None) if self.skips_programs else run
        if self.graph is not None:
            self.graph.save_inputs(tensors)
            self.graph.add(partial(run, program), arguments, options, [])
        with _unseen():
            return run(program, *arguments, **options)

    def launch_twins(self, launcher, twin, *arguments, **options):
        """Run a kernel's Python with its programs left out, and fill its results from those of `twin`."""
        with mock.patch.object(self, "skips_programs", True):
            result = launcher(*arguments, **options)
        if self.graph is not None:
            self.graph.add(twin, arguments, options, _list_tensors(result))
        with _unseen(), torch.no_grad():
            for target, value in zip(_list_tensors(result), _list_tensors(twin(*arguments, **options)), strict=True):
                target.copy_(value)
        return result


# One device for the process, since a graph outlives the block that captured it.
_SIMULATION = _Simulation()


@contextmanager
def simulate():
    """Make "cuda" a device that works, and yield the `Counts` of what is asked of it. Blocks may nest."""
    from triton.runtime.interpreter import InterpretedFunction

    simulation, stream = _SIMULATION, SimpleNamespace(wait_stream=lambda _: None, cuda_stream=0)
    outer, run, counts = simulation.counts, InterpretedFunction.run, Counts()
    replaced = {
        "CUDAGraph": partial(_Graph, simulation),
        "is_current_stream_capturing": lambda: simulation.graph is not None,
        "graph_pool_handle": lambda: None,
        "is_initialized": lambda: True,
        "default_generators": (None,),
        "get_sync_debug_mode": lambda: simulation.debug_mode,
        "set_sync_debug_mode": partial(setattr, simulation, "debug_mode"),
        "synchronize": lambda *_: simulation.count("waits"),
        **dict.fromkeys(("Stream", "current_stream"), lambda *_, **__: stream),
        **dict.fromkeys(("device", "stream"), lambda *_: nullcontext()),
    }
    with ExitStack() as stack:
        if not any(isinstance(mode, _Calls) for mode in torch.overrides._get_current_function_mode_stack()):
            backward = partial(simulation.run_backward, torch.autograd._engine_run_backward)
            stack.enter_context(mock.patch.object(torch.autograd, "_engine_run_backward", backward))
            stack.enter_context(mock.patch.multiple(torch.cuda, **replaced))
            stack.enter_context(
                mock.patch.object(InterpretedFunction, "run", lambda *a, **k: simulation.launch(run, *a, **k))
            )
            stack.enter_context(_Calls(simulation))
            stack.enter_context(_Operations(simulation))
        stack.callback(setattr, simulation, "counts", outer)
        simulation.counts = counts
        yield counts


@contextmanager
def use_cpu_kernels():
    """Take the kernels' values from the CPU's or from torch, which is far faster, and still count their launches."""
    from torchpdhg.kernels import filtered_views
    from torchpdhg.kernels.codegen import _Plan
    from torchpdhg.kernels.cpu import cones, launch, rays
    from torchpdhg.operators.convolution import WeightedFilters

    def add_weighted_normal(x, bank, weights, base, sign):
        return WeightedFilters(bank, weights).normal(x) + (0 if base is None else sign * base)

    twins = {
        **{f"cuda.launch.{name}": getattr(launch, name) for name in ("tv_iterations", "tv_iterations_backward")},
        "cuda.launch.tgv_iterations": launch.tgv_iterations,
        "cuda.rays.project": rays.project,
        "cuda.rays.back_project": lambda *arguments: rays.back_project(*arguments[:3]),
        "cuda.cones.project": lambda *arguments: cones.project(*arguments[:3]),
        "cuda.cones.back_project": lambda *arguments: cones.back_project(*arguments[:3]),
        "cuda.weighted_filters.add_weighted_normal": add_weighted_normal,
        "filtered_views._sum_in_triton": filtered_views._sum_in_torch,
    }

    def launch_fused(plan, inputs, launch=_Plan.launch):
        return _SIMULATION.launch_twins(partial(launch, plan), partial(plan.tape.replay, outputs=plan.outputs), inputs)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(_Plan, "launch", launch_fused))
        for name, twin in twins.items():
            path = f"torchpdhg.kernels.{name}"
            stack.enter_context(mock.patch(path, partial(_SIMULATION.launch_twins, pkgutil.resolve_name(path), twin)))
        yield

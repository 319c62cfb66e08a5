"""Compiling Triton programs for a GPU that is not there, and reading what the compiler made of them."""

import re
import subprocess
import tempfile
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import pytest

CAPABILITIES = (80, 90)
# The shared memory that one block may have.
SHARED_BYTES = {80: 163 * 1024, 90: 227 * 1024}


class Binary(NamedTuple):
    name: str
    registers: int
    # Bytes of stack and local memory for each thread, which is where registers spill to.
    spilled: int
    shared: int
    fences: int
    atomics: int
    assembly: str


def read_binary(kernel):
    from triton.backends import nvidia

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        tools = Path(nvidia.__path__[0], "bin")
        usage, assembly = (
            subprocess.run([tools / tool, flag, file.name], text=True, capture_output=True, check=True).stdout
            for tool, flag in (("cuobjdump", "--dump-resource-usage"), ("nvdisasm", "--print-code"))
        )
    used = {name: int(count) for name, count in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", usage)}
    fences, atomics = (len(re.findall(rf"\b({names})\b", assembly)) for names in ("MEMBAR", "ATOMG?|REDG?"))
    spilled = used["STACK"] + used["LOCAL"]
    return Binary(kernel.name, used["REG"], spilled, kernel.metadata.shared, fences, atomics, assembly)


@contextmanager
def compiling(capability):
    """Every launch is compiled and not run. Yields a list, which on leaving holds each distinct `Binary`.

    Triton specialises each launch on its real arguments, as it would on a GPU. CPU tensors will do.
    """
    triton = pytest.importorskip("triton", minversion="3.6")
    from triton.backends.compiler import GPUTarget

    run, kernels, binaries, seen = triton.JITFunction.run, {}, [], set()
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )

    def compile_instead(program, *arguments, grid, warmup, **named):
        if id(program) not in seen:
            seen.add(id(program))
            stack.enter_context(mock.patch.object(program, "device_caches", defaultdict(program.create_binder)))
        kernel = run(program, *arguments, grid=grid, warmup=True, **named)
        kernels[kernel.hash] = kernel

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(triton.runtime.driver, "_active", driver))
        stack.enter_context(mock.patch.object(triton.JITFunction, "run", compile_instead))
        yield binaries
    binaries += map(read_binary, kernels.values())


def compile_clean(launch, capability):
    """The programs that `launch()` would run. It fails if there are none, or if one spills, fences or is too large."""
    with compiling(capability) as binaries:
        launch()
    assert binaries
    faults = [each[:-1] for each in binaries if each.spilled or each.fences or each.shared > SHARED_BYTES[capability]]
    assert not faults
    return binaries

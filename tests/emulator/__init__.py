"""Runs CUDA code on a machine without a GPU. It is test equipment, never a user's backend.

Real CuPy on an emulated device
-------------------------------
::

    emulator.install()  # before CuPy is imported; does nothing if there is a GPU or no CuPy
    import cupy         # two devices of compute capability 7.5 with 4 GiB each

CuPy's driver and runtime calls go to stand-ins, NVRTC compiles as usual, and a C++ interpreter
runs the PTX a warp at a time. ``active()`` tells whether that is so. For a subprocess, put
``tests`` on PYTHONPATH and run ``python -m emulator MODULE_OR_SCRIPT ARGUMENTS...``.

Fresh shared, local and device memory (an allocation's first 256 MiB) holds 0xff bytes: NaN, or -1.
Every access is checked for alignment and against the exact size of its allocation or shared array,
on the current device only; a slice may reach all of its parent. A bad access, a divergent barrier,
a deadlock or an invalid launch raises CUDADriverError from the launch, naming kernel, thread and
instruction. Unlike on a GPU, later calls still work. ::

    with emulator.memory_limit(1 << 20):  # OutOfMemoryError is real; this works on a GPU too
    with emulator.reversed_order():       # blocks and warps run from last to first

The unchanged source under ASan and UBSan
-----------------------------------------
::

    with emulator.record_launches() as captures:
        anything_that_launches_raw_kernels()

On leaving the block, each launch of a RawKernel is replayed from its source, which g++ compiles
against ``simt/simt.h``: one fiber per thread, buffers of their exact size, and forward, reversed
and shuffled order of blocks, warps and lanes. ReplayError is raised if a sanitizer objects, a
thread leaves before a barrier, the orders differ in any bit, the result differs from the PTX run
(beyond rounding, where floats were stored), or nothing was launched. Options: ``per_kernel=2``
replays only each kernel's first launches, ``unordered=["insert"]`` does not compare kernels whose
atomics make their output depend on order, and ``orders=["forward", 7, 8]`` picks orders and seeds.
``{capture.name for capture in captures}`` shows what was covered. On a GPU the block just runs.

For this to work, pass one self-contained source with no inline PTX, name kernels that are not
``extern "C"`` in ``name_expressions``, and pass pointers in arguments or in structs given by value:
pointers kept in device memory and ``__constant__`` data set by the host are not carried over.
NVRTC fuses a*b+c and g++ here does not: if a result is all rounding noise, or a count depends on
exact cancellation, compile with ``--fmad=false`` or choose another case.
Kernels named ``cupy_*`` count as CuPy's own. A missing intrinsic is a line in simt/intrinsics.h.

Counters, launches and copies
-----------------------------
::

    with emulator.trace() as log:  # on a GPU this skips the test
        ...
    log.counters()["fill<1>"]      # .active_lane_share .sectors_per_load .fmas .shared_bytes ...
    log.launches[0]                # .name .device .stream .grid .block .from_cupy .counters
    log.launches[0].profile()      # executions, lanes and sectors for each line of PTX
    log.copies                     # each with .direction .size .device .stream
    log.bytes_to_host, log.bytes_to_device, log.waits, log.sorted_bytes
    emulator.contexts(), emulator.pinned_bytes()

Counters describe PTX with ideal reconvergence, not machine code, and know nothing of caches.

Compiling only
--------------
::

    emulator.kernel_resources(source, 120, options=("-std=c++17",), names=["fill<1>"])
    # {"fill<1>": Resources(registers, spill_bytes, stack_bytes, shared_bytes)}
    emulator.kernel_parameters(source, names=["fill<1>"])
    # {"fill<1>": (Variable, ...)}, with .type ("u64", "u32", "f64"; "b8" for a struct) and .size
    emulator.compile_ptx(source), emulator.supported_architectures()

Cost
----
The interpreter is built once, in a few seconds. After that a kernel costs its NVRTC run, and a
module that is replayed costs one g++ run. All of it is cached by content in ``~/.cache/
gpuci-emulator``, or in GPUCI_EMULATOR_CACHE. Replay is far slower than the interpreter, so record
small cases.

What is not emulated
--------------------
- Asynchrony: each call has finished when it returns, so a missing synchronisation between streams
  or with the host goes unseen. Assert on the streams in a trace.
- The interpreter runs a warp in lockstep, so only replay sees a missing ``__syncwarp``.
- NumPy stands in for cuBLAS gemm, gemv and dot, and for Thrust's sort, argsort and lexsort. CUB is
  off, so sums and scans use CuPy's own kernels. Sparse matrices can be built and fetched, but
  nothing of cuSPARSE (their ``@`` and ``toarray``) or cuSOLVER runs. ``cupy.random`` bypasses the
  driver and returns NaN: draw on the host.
- Half precision, textures, graphs, managed memory, peer access, printf, recursion and function
  pointers. An unknown call or instruction raises when it is reached; add it to opcodes.py.
"""

from .compilation import (
    CompileError,
    compile_ptx,
    kernel_parameters,
    kernel_resources,
    supported_architectures,
)
from .installation import install, obstacle
from .machine import active, contexts, memory_limit, reversed_order
from .replay import capture_launches, record_launches, replay
from .runtime_api import pinned_bytes
from .sanitized import ReplayError, check_syntax
from .tracing import Counters, trace

__all__ = [
    "CompileError",
    "Counters",
    "ReplayError",
    "active",
    "capture_launches",
    "check_syntax",
    "compile_ptx",
    "contexts",
    "install",
    "kernel_parameters",
    "kernel_resources",
    "memory_limit",
    "obstacle",
    "pinned_bytes",
    "record_launches",
    "replay",
    "reversed_order",
    "supported_architectures",
    "trace",
]

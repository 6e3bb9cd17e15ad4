"""What the machine is, and the rates that limit any code on it."""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy
from harness import THREADS, processor_name

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.native.module import compiled

_REPEATS = 5


def is_emulated() -> bool:
    """Whether CuPy runs on the test suite's emulator, whose times say nothing about a GPU."""
    emulator = sys.modules.get("emulator")
    return bool(emulator and emulator.active())


def timed(work: Callable[[], Any], backend: str) -> tuple[float, Any]:
    """(wall seconds, result). A GPU is idle when the clock starts and when it stops."""
    wait = load_backend("cuda").xp.cuda.runtime.deviceSynchronize if backend == "cuda" else int
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return time.perf_counter() - start, result


def describe(backend: str, small: bool) -> dict[str, Any]:
    """The versions, and the measured rates in bytes and floating-point operations per second."""
    xp = load_backend(backend).xp
    facts: dict[str, Any] = {
        "processor": processor_name(),
        "cores": os.cpu_count(),
        "threads": THREADS,
        "instruction_set": compiled().__name__.rpartition("_")[2],
        "python": platform.python_version(),
        "gpuci": gpuci.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    numbers, order = (1 << 16, 64) if small else (1 << 27, 6144 if backend == "cuda" else 2048)
    source, target, matrix = xp.ones(numbers), xp.ones(numbers), _random_matrix(xp, order)
    if backend == "cuda":
        facts |= _describe_gpu(xp, source)
        copy_seconds = _median(lambda: xp.copyto(target, source), backend)
    else:
        parts = np.array_split(target, THREADS), np.array_split(source, THREADS)
        with ThreadPoolExecutor(THREADS) as pool:
            copy_seconds = _median(lambda: list(pool.map(np.copyto, *parts)), backend)
    facts["bandwidth"] = 2 * source.nbytes / copy_seconds  # A copy reads and writes.
    facts["dgemm_rate"] = 2 * order**3 / _median(lambda: matrix @ matrix, backend)
    return facts


def _describe_gpu(cupy: Any, source: Any) -> dict[str, Any]:
    runtime = cupy.cuda.runtime
    pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(source.nbytes), float, len(source))
    return {
        "gpu": runtime.getDeviceProperties(runtime.getDevice())["name"].decode(),
        "emulated": is_emulated(),
        "gpu_bytes": runtime.memGetInfo()[1],
        "driver": runtime.driverGetVersion(),
        "nvrtc": "{}.{}".format(*cupy.cuda.nvrtc.getVersion()),
        "cupy": cupy.__version__,
        "download_rate": source.nbytes / _median(lambda: source.get(out=pinned), "cuda"),
    }


def _random_matrix(xp: Any, order: int) -> Any:
    """Constant operands draw less power, and would flatter the rate."""
    return xp.asarray(np.random.default_rng(0).random((order, order)))


def _median(work: Callable[[], Any], backend: str) -> float:
    work()
    return statistics.median(timed(work, backend)[0] for _ in range(_REPEATS))

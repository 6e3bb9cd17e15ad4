"""Puts the emulated device underneath CuPy."""

import ctypes
import functools
import importlib
import importlib.metadata
import importlib.util
import os
import sys

from . import driver_api, libraries, runtime_api, toolchain
from .machine import machine
from .program import Source


def real_gpu_present():
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return not failed and count.value > 0


def _pool_hook(cupy):
    class PoolHook(cupy.cuda.MemoryHook):
        """Keeps the live extents equal to the arrays, and poisons reused memory."""

        name = "emulator"
        state = machine  # still reachable while the interpreter shuts down

        # CuPy passes as device_id the device that first used the pool, so that is ignored.
        def malloc_postprocess(self, *, size, mem_ptr, **_):
            if mem_ptr:
                self.state.memory.claim(mem_ptr, size)

        def free_preprocess(self, *, mem_ptr, **_):
            for memory in self.state.memories:
                memory.release(mem_ptr)

    return PoolHook()


def _remember_sources(compiler):
    """Notes the CUDA text beside each module, which the driver only ever sees as PTX."""
    original = compiler._compile_module_with_cache

    @functools.wraps(original)
    def compile_module(source, options=(), **keywords):
        module = original(source, options, **keywords)
        if loaded := machine.objects.get(getattr(module, "ptr", None)):
            expressions = {mangled: name for name, mangled in (module.mapping or {}).items()}
            loaded.source = Source(source, tuple(options), expressions)
        return module

    compiler._compile_module_with_cache = compile_module


def _defer_libraries(package):
    """Each stand-in is installed when CuPy first asks for its library."""
    original = package.__getattr__
    stand_ins = {"cublas": libraries.blas, "cusparse": libraries.sparse}

    def load(name):
        if name not in stand_ins:
            return original(name)
        stand_ins[name].install(importlib.import_module(f"nvmath.bindings.cy{name}"))
        return importlib.import_module(f"{package.__name__}.{name}")

    package.__getattr__ = load


@functools.cache
def obstacle():
    """Why CUDA code can run neither on a GPU nor on the emulator, or None."""
    if importlib.util.find_spec("cupy") is None:
        return "needs CuPy"
    if real_gpu_present():
        return None
    names = importlib.metadata.packages_distributions().get("cupy", ())
    if any(importlib.metadata.version(name).startswith("14.3.") for name in names):
        return None
    # Earlier releases link the CUDA runtime statically, where nothing can replace it.
    return "needs a GPU, or CuPy 14.3 for the emulator"


def install():
    """Emulates the GPU, unless there is a real one or an obstacle. Returns whether it does."""
    if machine.installed or real_gpu_present() or obstacle():
        return machine.installed
    if "cupy_backends.cuda.api.runtime" in sys.modules:
        raise RuntimeError("emulator.install() must be called before CuPy is imported")
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB's reductions and scans are GPU binaries
    os.environ["CUPY_CACHE_DIR"] = str(toolchain.cache_directory() / "cupy")
    driver_api.api.install(importlib.import_module("cuda.bindings.cydriver"))
    runtime_api.api.install(importlib.import_module("cuda.bindings.cyruntime"))
    _defer_libraries(importlib.import_module("cupy_backends.cuda.libs"))
    cupy = importlib.import_module("cupy")
    for name in ("sort", "argsort", "lexsort"):
        setattr(cupy.cuda.thrust, name, getattr(libraries, name))
    _remember_sources(cupy.cuda.compiler)
    machine.pool_hook = _pool_hook(cupy)
    machine.installed = True
    return True

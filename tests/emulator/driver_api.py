"""The CUDA driver as CuPy calls it: modules, functions and launches."""

import ctypes
import math
from ctypes import c_int, c_uint64

from .capsules import Api, put
from .machine import (
    CAPABILITY,
    INVALID_HANDLE,
    INVALID_VALUE,
    SHARED_LIMIT,
    SHARED_OPT_IN_LIMIT,
    Stream,
    machine,
)
from .memory import CudaError
from .program import Call, Kernel, Module
from .runtime_api import MAX_BLOCK, MAX_GRID, error_string, string_address
from .tracing import log_launch

api = Api()
_INVALID_IMAGE, _NOT_FOUND = 200, 500
_MAX_DYNAMIC_SHARED = 8  # a CUfunction_attribute
_ERROR_NAMES = {
    1: b"CUDA_ERROR_INVALID_VALUE",
    200: b"CUDA_ERROR_INVALID_IMAGE",
    400: b"CUDA_ERROR_INVALID_HANDLE",
    500: b"CUDA_ERROR_NOT_FOUND",
    700: b"CUDA_ERROR_ILLEGAL_ADDRESS",
    702: b"CUDA_ERROR_LAUNCH_TIMEOUT",
    716: b"CUDA_ERROR_MISALIGNED_ADDRESS",
    719: b"CUDA_ERROR_LAUNCH_FAILED",
    801: b"CUDA_ERROR_NOT_SUPPORTED",
}


@api.entry("ip", "cuGetErrorName")
def _error_name(status, out):
    put(out, string_address(_ERROR_NAMES.get(status, b"CUDA_ERROR_UNKNOWN")))


@api.entry("ip", "cuGetErrorString")
def _error_string(status, out):
    put(out, error_string(status))


# A context's handle is its device's number plus one.
@api.entry("p", "cuCtxGetCurrent")
def _current_context(out):
    put(out, machine.current.device + 1)


@api.entry("p", "cuCtxSetCurrent")
def _set_context(context):
    machine.current.device = max(context - 1, 0)


@api.entry("p", "cuCtxGetDevice")
def _context_device(out):
    put(out, machine.current.device, c_int)


@api.entry("pp", "cuStreamGetCtx")
def _stream_context(stream, out):
    put(out, (machine.lookup(stream, Stream) if stream > 2 else machine.current).device + 1)


@api.entry("ps", "cuModuleLoadData")
def _load(out, image):
    if b".version" not in image:
        raise CudaError(_INVALID_IMAGE, "the emulator runs PTX only")
    put(out, machine.new_handle(Module(image.decode(), machine.current.device, machine.memory)))


@api.entry("p", "cuModuleUnload")
def _unload(handle):
    module = machine.objects.pop(handle)
    module.unload()
    for key, value in machine.objects.copy().items():
        if isinstance(value, Kernel) and value.module is module:
            del machine.objects[key]


@api.entry("pps", "cuModuleGetFunction")
def _function(out, handle, name):
    kernel = machine.lookup(handle, Module).kernels.get(name.decode())
    if kernel is None:
        raise CudaError(_NOT_FOUND, "named symbol not found")
    put(out, machine.new_handle(kernel))


@api.entry("ppps", "cuModuleGetGlobal")
def _global(address, size, handle, name):
    module = machine.lookup(handle, Module)
    variable = module.variables.get(name.decode())
    if variable is None:
        raise CudaError(_NOT_FOUND, "named symbol not found")
    put(address, module.address(variable.name))
    if size:
        put(size, variable.size)


def _dynamic_shared_limit(kernel):
    if kernel.max_dynamic_shared is None:
        return SHARED_LIMIT - kernel.static_shared_bytes
    return kernel.max_dynamic_shared


@api.entry("pip", "cuFuncGetAttribute")
def _get_attribute(out, attribute, handle):
    kernel = machine.lookup(handle, Kernel)
    version = 10 * CAPABILITY[0] + CAPABILITY[1]
    values = {
        0: kernel.function.max_threads,
        1: kernel.static_shared_bytes,
        3: kernel.layout.local_bytes,
        5: version,
        6: version,
        _MAX_DYNAMIC_SHARED: _dynamic_shared_limit(kernel),
    }
    put(out, values.get(attribute, 0), c_int)


@api.entry("pii", "cuFuncSetAttribute")
def _set_attribute(handle, attribute, value):
    kernel = machine.lookup(handle, Kernel)
    if attribute == _MAX_DYNAMIC_SHARED:
        if value + kernel.static_shared_bytes > SHARED_OPT_IN_LIMIT:
            raise CudaError(INVALID_VALUE, "more shared memory than the device has")
        kernel.max_dynamic_shared = value


@api.entry("ppi", "cuOccupancyMaxActiveBlocksPerMultiprocessor")
def _resident_blocks(out, handle, threads):
    put(out, min(16, 1024 // max(threads, 1)), c_int)


@api.entry("ppp", "cuOccupancyMaxPotentialBlockSize")
def _best_block(grid, block, handle):
    put(grid, 4, c_int)
    put(block, machine.lookup(handle, Kernel).function.max_threads, c_int)


def _validate(kernel, call):
    sizes = zip(call.grid + call.block, MAX_GRID + MAX_BLOCK, strict=True)
    if any(not 1 <= size <= limit for size, limit in sizes):
        problem = f"grid {call.grid} or block {call.block} is out of range"
    elif math.prod(call.block) > kernel.function.max_threads:
        problem = f"block {call.block} has over {kernel.function.max_threads} threads"
    elif not 0 <= call.shared_bytes <= _dynamic_shared_limit(kernel):
        problem = f"{call.shared_bytes} bytes of dynamic shared memory are too many"
    else:
        return
    raise CudaError(INVALID_VALUE, f"kernel {kernel.name}: {problem}")


@api.entry("piiiiiiipp", "cuLaunchKernel")
def _launch(handle, *rest):
    *shape, shared_bytes, stream, pointers = rest
    kernel = machine.lookup(handle, Kernel)
    if kernel.module.device != machine.current.device:
        raise CudaError(INVALID_HANDLE, f"kernel {kernel.name} was loaded on another device")
    machine.check_stream(stream)
    # Like the driver, this takes as many bytes as the kernel declares, whatever was passed.
    arguments = tuple(
        ctypes.string_at(c_uint64.from_address(pointers + 8 * k).value, param.size)
        for k, param in enumerate(kernel.function.params)
    )
    call = Call(tuple(shape[:3]), tuple(shape[3:]), shared_bytes, arguments)
    _validate(kernel, call)
    captures = [recording.begin(kernel, call) for recording in machine.recordings]
    counts, widths = kernel.run(call, count_sectors=bool(machine.traces), reverse=machine.reverse)
    for capture in filter(None, captures):
        capture.finish(widths)
    details = (kernel.from_cupy, call.grid, call.block, shared_bytes, kernel.ops, counts)
    log_launch(kernel.name, stream, *details)

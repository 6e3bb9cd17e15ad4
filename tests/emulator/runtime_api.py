"""The CUDA runtime as CuPy calls it. All work is finished before its call returns."""

import ctypes
import time
from ctypes import c_float, c_int, c_uint64

from .capsules import Api, last_error, put
from .machine import (
    CAPABILITY,
    DEVICE_COUNT,
    INVALID_DEVICE,
    INVALID_HANDLE,
    INVALID_VALUE,
    SHARED_LIMIT,
    SHARED_OPT_IN_LIMIT,
    Stream,
    machine,
)
from .memory import POISON, CudaError, map_pages
from .tracing import log_copy, log_wait

api = Api()
VERSION = 12090
ERROR_NAMES = {
    0: b"cudaSuccess",
    1: b"cudaErrorInvalidValue",
    2: b"cudaErrorMemoryAllocation",
    101: b"cudaErrorInvalidDevice",
    400: b"cudaErrorInvalidResourceHandle",
    801: b"cudaErrorNotSupported",
}
# cudaDeviceAttr number: (field of cudaDeviceProp, value). All others are zero.
_ATTRIBUTES = {
    1: ("maxThreadsPerBlock", 1024),
    8: ("sharedMemPerBlock", SHARED_LIMIT),
    9: ("totalConstMem", 65536),
    10: ("warpSize", 32),
    12: ("regsPerBlock", 65536),
    16: ("multiProcessorCount", 4),
    39: ("maxThreadsPerMultiProcessor", 1024),
    41: ("unifiedAddressing", 1),
    75: ("major", CAPABILITY[0]),
    76: ("minor", CAPABILITY[1]),
    81: ("sharedMemPerMultiprocessor", SHARED_OPT_IN_LIMIT),
    82: ("regsPerMultiprocessor", 65536),
    87: ("singleToDoublePrecisionPerfRatio", 2),
    97: ("sharedMemPerBlockOptin", SHARED_OPT_IN_LIMIT),
    106: ("maxBlocksPerMultiProcessor", 16),
}
MAX_BLOCK, MAX_GRID = (1024, 1024, 64), (2**31 - 1, 65535, 65535)
_pinned = {}

api.ignore("cudaGetLastError", "cudaProfilerStart", "cudaProfilerStop")
api.ignore("cudaStreamQuery", "cudaStreamWaitEvent")
api.ignore("cudaEventQuery", "cudaHostRegister", "cudaHostUnregister")
api.entry("", "cudaDeviceSynchronize", "cudaStreamSynchronize", "cudaEventSynchronize")(log_wait)


def string_address(text):
    """Valid for as long as the bytes object lives."""
    return ctypes.cast(text, ctypes.c_void_p).value


@api.entry("i", "cudaGetErrorName", result=c_uint64)
def _error_name(status):
    return string_address(ERROR_NAMES.get(status, b"cudaErrorUnknown"))


@api.entry("i", "cudaGetErrorString", result=c_uint64)
def error_string(status):
    return string_address(last_error.message if status == last_error.status else b"error")


@api.entry("p", "cudaDriverGetVersion", "cudaRuntimeGetVersion", "getLocalRuntimeVersion")
def _version(out):
    put(out, VERSION, c_int)


def _checked(device):
    if not 0 <= device < DEVICE_COUNT:
        raise CudaError(INVALID_DEVICE, "invalid device ordinal")
    return device


@api.entry("p", "cudaGetDeviceCount")
def _device_count(out):
    put(out, DEVICE_COUNT, c_int)


@api.entry("p", "cudaGetDevice")
def _get_device(out):
    if not machine.current.watched:  # the pool asks for the device before it allocates
        machine.watch_pool()
    put(out, machine.current.device, c_int)


@api.entry("i", "cudaSetDevice")
def _set_device(device):
    machine.current.device = _checked(device)
    machine.contexts.add(device)  # As since CUDA 12.


@api.entry("pii", "cudaDeviceGetAttribute")
def _attribute(out, attribute, device):
    _checked(device)
    limits = dict(enumerate(MAX_BLOCK + MAX_GRID, 2))
    put(out, limits.get(attribute) or _ATTRIBUTES.get(attribute, ("", 0))[1], c_int)


@api.entry("pi", "cudaGetDeviceProperties")
def _properties(out, device):
    from cuda.bindings import runtime

    ctypes.memset(out, 0, 1008)  # the smallest size that the struct has had since CUDA 12
    properties = runtime.cudaDeviceProp(out)
    for name, value in _ATTRIBUTES.values():
        if hasattr(properties, name):  # CUDA 13 has dropped some fields.
            setattr(properties, name, value)
    properties.totalGlobalMem = machine.memories[_checked(device)].capacity
    properties.maxThreadsDim, properties.maxGridSize = list(MAX_BLOCK), list(MAX_GRID)
    name = b"Emulated GPU"
    ctypes.memmove(out, name, len(name))
    ctypes.memset(out + 256, device + 1, 16)  # the UUID


@api.entry("pii", "cudaDeviceGetPCIBusId")
def _bus_id(out, length, device):
    text = f"0000:{_checked(device):02x}:00.0\0".encode()[:length]
    ctypes.memmove(out, text, len(text))


@api.entry("p", "cudaDeviceCanAccessPeer")
def _no_peers(out):
    put(out, 0, c_int)


@api.entry("pp", "cudaMemGetInfo")
def _memory_info(free, total):
    put(free, max(machine.memory.capacity - machine.memory.used, 0))
    put(total, machine.memory.capacity)


@api.entry("pp", "cudaMalloc")
def _allocate(out, size):
    machine.contexts.add(machine.current.device)
    put(out, machine.memory.allocate(size) if size else 0)


@api.entry("p", "cudaFree")
def _free(address):
    if address and not any(memory.free(address) for memory in machine.memories):
        raise CudaError(INVALID_VALUE, f"{address:#x} was not allocated")


@api.entry("pp", "cudaHostAlloc")
def _allocate_pinned(out, size):
    pages, address = map_pages(size)
    ctypes.memset(address, POISON, size)
    _pinned[address] = pages
    put(out, address)


def pinned_bytes():
    """The page-locked host memory that is allocated now."""
    return sum(len(pages) for pages in _pinned.values())


@api.entry("p", "cudaFreeHost")
def _free_pinned(address):
    _pinned.pop(address, None)


@api.entry("pp", "cudaPointerGetAttributes")
def _pointer_attributes(out, address):
    device = machine.owner(address)
    pinned = any(0 <= address - start < len(pages) for start, pages in _pinned.copy().items())
    put(out, 2 if device is not None else int(pinned), c_int)
    put(out + 4, device if device is not None else 0 if pinned else -2, c_int)
    put(out + 8, address if device is not None else 0)
    put(out + 16, address if device is None else 0)


@api.entry("pipp", "cudaMemsetAsync")
@api.entry("pip", "cudaMemset")
def _fill(address, value, size, stream=0):
    if size:
        machine.require_device_memory(address, size)
        ctypes.memset(address, value, size)


@api.entry("ppppppip", "cudaMemcpy2DAsync")
@api.entry("ppppppi", "cudaMemcpy2D")
def _copy_rows(target, target_pitch, source, source_pitch, width, height, kind, stream=0):
    if not width or not height:
        return
    ends = []
    for address, pitch, must_be_device in (
        (target, target_pitch, kind in (1, 3)),
        (source, source_pitch, kind in (2, 3)),
    ):
        find = machine.require_device_memory if must_be_device else machine.owner
        ends.append(find(address, pitch * (height - 1) + width))
    for row in range(height):
        ctypes.memmove(target + row * target_pitch, source + row * source_pitch, width)
    to, origin = ends
    if to is not None:
        log_copy("to_device" if origin is None else "on_device", width * height, to, stream)
    elif origin is not None:
        log_copy("to_host", width * height, origin, stream)


@api.entry("pppip", "cudaMemcpyAsync")
@api.entry("pppi", "cudaMemcpy")
def _copy(target, source, size, kind, stream=0):
    _copy_rows(target, 0, source, 0, size, 1, kind, stream)


@api.entry("pipipp", "cudaMemcpyPeerAsync")
@api.entry("pipip", "cudaMemcpyPeer")
def _copy_peer(target, target_device, source, source_device, size, stream=0):
    _copy(target, source, size, 3, stream)


@api.entry("pii", "cudaStreamCreateWithPriority")
@api.entry("pi", "cudaStreamCreateWithFlags")
@api.entry("p", "cudaStreamCreate")
def _create_stream(out, flags=0, priority=0):
    put(out, machine.new_handle(Stream(machine.current.device, flags, priority)))


@api.entry("p", "cudaStreamDestroy", "cudaEventDestroy")
def _destroy(handle):
    machine.objects.pop(handle, None)


@api.entry("pp", "cudaStreamGetFlags")
def _stream_flags(stream, out):
    put(out, machine.lookup(stream, Stream).flags if stream > 2 else 0, c_int)


@api.entry("pp", "cudaStreamGetPriority")
def _stream_priority(stream, out):
    put(out, machine.lookup(stream, Stream).priority if stream > 2 else 0, c_int)


@api.entry("pp", "cudaStreamIsCapturing")
def _is_capturing(stream, out):
    put(out, 0, c_int)


@api.entry("ppp", "cudaLaunchHostFunc")
def _call_host(stream, function, data):
    ctypes.CFUNCTYPE(None, c_uint64)(function)(data)


@api.entry("ppp", "cudaStreamAddCallback")
def _call_back(stream, function, data):
    ctypes.CFUNCTYPE(None, c_uint64, c_int, c_uint64)(function)(stream, 0, data)


class Event:
    def __init__(self, timed):
        self.timed, self.time = timed, None


@api.entry("pi", "cudaEventCreateWithFlags")
@api.entry("p", "cudaEventCreate")
def _create_event(out, flags=0):
    put(out, machine.new_handle(Event(timed=not flags & 2)))


@api.entry("p", "cudaEventRecord")
def _record(handle):
    event = machine.lookup(handle, Event)
    event.time = time.perf_counter() if event.timed else None


@api.entry("ppp", "cudaEventElapsedTime")
def _elapsed(out, *handles):
    start, end = (machine.lookup(handle, Event).time for handle in handles)
    if start is None or end is None:
        raise CudaError(INVALID_HANDLE, "an event was not recorded, or has timing disabled")
    put(out, 1000 * (end - start), c_float)

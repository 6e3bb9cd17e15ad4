"""The emulated machine's state, and the settings that tests may change."""

import contextlib
import gc
import itertools
import threading
import unittest

from .memory import CudaError, DeviceMemory

DEVICE_COUNT = 2
CAPABILITY = (7, 5)
SHARED_LIMIT, SHARED_OPT_IN_LIMIT = 48 << 10, 64 << 10
INVALID_VALUE, INVALID_DEVICE, INVALID_HANDLE, NOT_SUPPORTED = 1, 101, 400, 801


class _Current(threading.local):
    device = 0
    watched = False  # whether this thread's allocations from CuPy's pool are seen


class Machine:
    def __init__(self):
        self.installed = False
        self.memories = [DeviceMemory(4 << 30) for _ in range(DEVICE_COUNT)]
        self.current = _Current()
        self.pool_hook = None
        self.reverse = False
        self.traces = []
        self.recordings = []
        self.objects = {}
        self.contexts = set()  # The devices on which this process takes memory for a context.
        self._handles = itertools.count(0x1000, 16)

    @property
    def memory(self):
        return self.memories[self.current.device]

    def watch_pool(self):
        if self.pool_hook is not None:
            self.current.watched = True
            self.pool_hook.__enter__()

    def new_handle(self, value):
        handle = next(self._handles)
        self.objects[handle] = value
        return handle

    def lookup(self, handle, kind):
        value = self.objects.get(handle)
        if not isinstance(value, kind):
            raise CudaError(INVALID_HANDLE, f"{handle:#x} is no live {kind.__name__}")
        return value

    def owner(self, address, size=0):
        """The device that holds these bytes, or None if they start in host memory."""
        for device, memory in enumerate(self.memories):
            if extent := memory.find(address):
                if address + size > extent[1]:
                    excess = address + size - extent[1]
                    raise CudaError(INVALID_VALUE, f"out of bounds by {excess} bytes")
                return device
        return None

    def require_device_memory(self, address, size, device=None):
        owner = self.owner(address, size)
        if owner is None or device not in (None, owner):
            where = "any device" if device is None else f"device {device}"
            raise CudaError(INVALID_VALUE, f"{address:#x} is not live memory of {where}")
        return owner

    def check_stream(self, stream):
        """Work may only go to a stream of the current device. 0, 1 and 2 are the default ones."""
        if stream > 2 and self.lookup(stream, Stream).device != self.current.device:
            raise CudaError(INVALID_HANDLE, "the stream belongs to another device")


class Stream:
    def __init__(self, device, flags, priority):
        self.device, self.flags, self.priority = device, flags, priority


machine = Machine()


def active():
    """Whether CuPy runs on the emulator, and not on a GPU."""
    return machine.installed


def require_emulation():
    if not active():
        raise unittest.SkipTest("needs the emulated device")


def contexts():
    """The emulated devices that this process has opened a context on."""
    require_emulation()
    return set(machine.contexts)


@contextlib.contextmanager
def memory_limit(free_bytes, *, ballast=False):
    """Leaves this much free on the current device, after emptying CuPy's pool.

    The emulated device shrinks. On a GPU the pool gets a limit, which is exact and disturbs no
    other process; with `ballast`, the driver's memory is really taken, to the nearest 2 MiB.
    """
    import cupy

    # What earlier tests left must not become room: neither garbage, nor the free parts of blocks
    # that are still partly in use, which stay in the pool.
    gc.collect()
    pool, memory, held = cupy.get_default_memory_pool(), machine.memory, []
    pool.free_all_blocks()
    previous, size = memory.capacity, 1 << pool.free_bytes().bit_length()
    try:
        pool.set_limit(max(1, pool.total_bytes()))
        while size >= 512:
            try:
                held.append(pool.malloc(size))
            except cupy.cuda.memory.OutOfMemoryError:
                size //= 2
        pool.set_limit(0 if active() or ballast else max(1, pool.total_bytes() + free_bytes))
        if active():
            memory.capacity = memory.used + free_bytes
        elif ballast:
            held += _ballast(cupy, free_bytes)
        yield
    finally:
        memory.capacity = previous
        pool.set_limit(0)
        held.clear()


def _ballast(cupy, free_bytes):
    size = 1 << 36
    while size >= 2 << 20:
        if cupy.cuda.runtime.memGetInfo()[0] - size >= free_bytes:
            with contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
                yield cupy.cuda.Memory(size)
                continue
        size //= 2


@contextlib.contextmanager
def reversed_order():
    """Runs blocks, and the warps within each, from last to first. On a GPU it does nothing."""
    previous, machine.reverse = machine.reverse, True
    try:
        yield
    finally:
        machine.reverse = previous

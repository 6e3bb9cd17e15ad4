"""Copies between the host and the current device, on the current stream.

Only page-locked host memory moves at the speed of the bus. CuPy would lock a copy of each array
and keep it, so large arrays pass through two fixed buffers instead: while one is on the bus,
several threads copy the other.
"""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cupy
import numpy as np

from ..protocol import Array

BUFFER_BYTES = 32 << 20
_SMALL_BYTES = 1 << 20  # Up to here, the driver's own staging is as fast.
_THREAD_BYTES = 2 << 20  # The least that is worth handing to a thread.
_MOST_THREADS = 8


class _Staging:
    """The two buffers, and the threads that fill and empty them."""

    def __init__(self) -> None:
        # Not from CuPy's pool, which rounds up; and portable, so that every device may use them.
        memory = cupy.cuda.PinnedMemory(2 * BUFFER_BYTES, cupy.cuda.runtime.hostAllocPortable)
        self.buffers = np.split(
            np.frombuffer(cupy.cuda.PinnedMemoryPointer(memory, 0), np.uint8), 2
        )
        self._count = min(_MOST_THREADS, os.cpu_count() or 1)
        self._threads = ThreadPoolExecutor(self._count)

    def copy(self, target: np.ndarray, source: np.ndarray) -> None:
        step = max(_THREAD_BYTES, -(-len(source) // self._count))
        parts = [slice(start, start + step) for start in range(0, len(source), step)]
        others = [self._threads.submit(np.copyto, target[part], source[part]) for part in parts[1:]]
        target[:step] = source[:step]
        for other in others:
            other.result()


_lock = threading.Lock()
_staging: list[_Staging] = []


def upload(array: Any) -> Array:
    """The array on the current device, in the same memory order. The original may then change."""
    if not isinstance(array, np.ndarray):
        return cupy.asarray(array)
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return upload(array.T).T
    array = np.asarray(array, array.dtype.newbyteorder("="), order="C")
    result, stream = cupy.empty(array.shape, array.dtype), cupy.cuda.get_current_stream()
    if array.nbytes <= _SMALL_BYTES:
        # The driver has copied pageable memory when this returns. Page-locked memory, which a
        # caller's array might be, would be read later.
        source = array.copy()
        result.data.copy_from_host_async(source.ctypes.data, source.nbytes, stream)
        return result
    source = _bytes_of(array)
    with _lock:
        staging = _shared_staging()
        sent: list[Any] = []
        try:
            for number, start in enumerate(range(0, len(source), BUFFER_BYTES)):
                part = source[start : start + BUFFER_BYTES]
                buffer = staging.buffers[number % 2][: len(part)]
                if number >= 2:
                    sent[number - 2].synchronize()
                staging.copy(buffer, part)
                (result.data + start).copy_from_host_async(buffer.ctypes.data, len(part), stream)
                sent.append(stream.record())
        finally:
            stream.synchronize()  # The next transfer may be on another stream.
    return result


def download(array: Array, out: np.ndarray | None = None) -> np.ndarray:
    """The array on the host: in the same memory order, or in a C-contiguous `out` of its shape."""
    if array.nbytes <= _SMALL_BYTES:
        return array.get(order="A") if out is None else array.get(out=out)
    if out is None and array.flags.f_contiguous and not array.flags.c_contiguous:
        return download(array.T).T
    array, stream = cupy.ascontiguousarray(array), cupy.cuda.get_current_stream()
    out = np.empty(array.shape, array.dtype) if out is None else out
    assert (out.shape, out.dtype) == (array.shape, array.dtype) and out.flags.c_contiguous
    target = _bytes_of(out)
    with _lock:
        staging, arriving = _shared_staging(), None
        try:
            for number, start in enumerate(range(0, len(target), BUFFER_BYTES)):
                part = target[start : start + BUFFER_BYTES]
                buffer = staging.buffers[number % 2][: len(part)]
                (array.data + start).copy_to_host_async(buffer.ctypes.data, len(part), stream)
                arrived, arriving = arriving, (stream.record(), part, buffer)
                if arrived:
                    arrived[0].synchronize()
                    staging.copy(*arrived[1:])
        finally:
            stream.synchronize()
        assert arriving is not None
        staging.copy(*arriving[1:])
    return out


def _shared_staging() -> _Staging:
    if not _staging:
        _staging.append(_Staging())
    return _staging[0]


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)

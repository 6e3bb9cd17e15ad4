"""Copies between the host and the current device, on the current stream.

Only page-locked host memory moves at the speed of the bus. CuPy would lock a copy of each array
and keep it, so large arrays pass through two fixed buffers instead: while one is on the bus,
several threads copy the other.
"""

import threading
from collections import deque
from functools import cache, partial
from typing import Any

import cupy
import numpy as np

from ...runtime.threads import side_by_side, thread_count
from ..protocol import Array

BUFFER_BYTES = 32 << 20  # The size of each of the two page-locked buffers.
_SMALL_BYTES = 1 << 20  # Up to this size, a copy through the driver's own buffers is as fast.
_THREAD_BYTES = 2 << 20  # The smallest part of a host copy that is worth a thread.

_lock = threading.Lock()
_under_way: deque[tuple[Any, np.ndarray]] = deque()  # The event and source of each small upload.


def upload(array: Any) -> Array:
    """Copy an array to the current device, in its memory order. The original may then change."""
    if not isinstance(array, np.ndarray):
        return cupy.asarray(array)
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return upload(array.T).T
    array = np.asarray(array, array.dtype.newbyteorder("="), order="C")
    result, stream = cupy.empty(array.shape, array.dtype), cupy.cuda.get_current_stream()
    if array.nbytes <= _SMALL_BYTES:
        source = array.copy()
        result.data.copy_from_host_async(source.ctypes.data, source.nbytes, stream)
        with _lock:  # Some drivers read the source only when the copy's turn comes.
            while _under_way and _under_way[0][0].done:
                _under_way.popleft()
            _under_way.append((stream.record(), source))
        return result
    source = _bytes_of(array)
    with _lock:
        sent: list[Any] = []
        try:
            for number, start in enumerate(range(0, len(source), BUFFER_BYTES)):
                part = source[start : start + BUFFER_BYTES]
                buffer = _buffers()[number % 2][: len(part)]
                if number >= 2:
                    sent[number - 2].synchronize()
                _copy(buffer, part)
                (result.data + start).copy_from_host_async(buffer.ctypes.data, len(part), stream)
                sent.append(stream.record())
        finally:
            stream.synchronize()  # The next transfer may be on another stream.
    return result


def download(array: Array, out: np.ndarray | None = None) -> np.ndarray:
    """Copy an array to the host: in its memory order, or into a C-contiguous `out` of its shape."""
    if array.nbytes <= _SMALL_BYTES:
        return array.get(order="A") if out is None else array.get(out=out)
    if out is None and array.flags.f_contiguous and not array.flags.c_contiguous:
        return download(array.T).T
    array, stream = cupy.ascontiguousarray(array), cupy.cuda.get_current_stream()
    out = np.empty(array.shape, array.dtype) if out is None else out
    assert (out.shape, out.dtype) == (array.shape, array.dtype) and out.flags.c_contiguous
    target = _bytes_of(out)
    with _lock:
        arriving = None
        try:
            for number, start in enumerate(range(0, len(target), BUFFER_BYTES)):
                part = target[start : start + BUFFER_BYTES]
                buffer = _buffers()[number % 2][: len(part)]
                (array.data + start).copy_to_host_async(buffer.ctypes.data, len(part), stream)
                arrived, arriving = arriving, (stream.record(), part, buffer)
                if arrived:
                    arrived[0].synchronize()
                    _copy(*arrived[1:])
        finally:
            stream.synchronize()
        assert arriving is not None
        _copy(*arriving[1:])
    return out


@cache
def _buffers() -> list[np.ndarray]:
    # CuPy's pool would round the size up. The buffers are portable, so every device may use them.
    memory = cupy.cuda.PinnedMemory(2 * BUFFER_BYTES, cupy.cuda.runtime.hostAllocPortable)
    return np.split(np.frombuffer(cupy.cuda.PinnedMemoryPointer(memory, 0), np.uint8), 2)


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    step = max(_THREAD_BYTES, -(-len(source) // thread_count()))
    parts = [slice(start, start + step) for start in range(0, len(source), step)]
    side_by_side([partial(np.copyto, target[part], source[part]) for part in parts])


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)

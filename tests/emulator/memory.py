"""The memory of one emulated device, which is host memory with a list of what may be touched."""

import bisect
import ctypes
import mmap
from array import array

import numpy as np

POISON = 0xFF  # NaN as a float, -1 as an integer
_POISON_LIMIT = 256 << 20  # beyond this an allocation stays untouched, and so costs nothing


class CudaError(Exception):
    """Becomes the status code and error string of the CUDA call in progress."""

    def __init__(self, status, message):
        super().__init__(message)
        self.status = status


def view(address, size):
    """The bytes at an address, as a writable array."""
    return np.frombuffer((ctypes.c_char * size).from_address(address), np.uint8)


def map_pages(size):
    """An anonymous mapping and its address. A spare page keeps neighbours apart."""
    pages = mmap.mmap(-1, size + mmap.PAGESIZE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return pages, ctypes.addressof(ctypes.c_char.from_buffer(pages))


class DeviceMemory:
    """Tracks cudaMalloc's blocks, and within them the exact extents that are live.

    CuPy's pool rounds sizes up and reuses blocks, so its hook narrows the live extents to the
    bytes that each array asked for.
    """

    def __init__(self, capacity):
        self.capacity = capacity
        self.used = 0
        self._blocks = {}
        self.live = {}  # address -> size
        self._sorted = None

    def allocate(self, size):
        if size > self.capacity - self.used:
            raise CudaError(2, "out of memory")
        pages, address = map_pages(size)
        self._blocks[address] = (pages, size)
        self.used += size
        self.claim(address, size)
        return address

    def free(self, address):
        """False if the block is not this device's."""
        if address not in self._blocks:
            return False
        _, size = self._blocks.pop(address)
        self.used -= size
        self.release(address)
        return True

    def claim(self, address, size, poison=True):
        if poison:
            ctypes.memset(address, POISON, min(size, _POISON_LIMIT))
        self.live[address] = size
        self._sorted = None

    def release(self, address):
        self.live.pop(address, None)
        self._sorted = None

    def ranges(self):
        """Sorted starts and ends of the live extents: a snapshot, as arrays may die at any time."""
        result = self._sorted
        if result is None:
            live = self.live.copy()
            starts = sorted(live)
            ends = [start + live[start] for start in starts]
            result = self._sorted = array("Q", starts), array("Q", ends)
        return result

    def find(self, address):
        """(start, end) of the live extent that holds an address or ends at it, or None."""
        starts, ends = self.ranges()
        index = bisect.bisect_right(starts, address) - 1
        return (starts[index], ends[index]) if index >= 0 and address <= ends[index] else None

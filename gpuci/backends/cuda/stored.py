"""Products with a matrix in device memory, and the bundling of vectors for sparse products."""

from collections.abc import Iterator

import cupy

from ..protocol import Array
from . import device
from .launcher import KernelFile, per_thread, per_warp

BUNDLES = (1, 4)  # Vectors per traversal. Four doubles fill a memory sector.
_FILE = KernelFile("stored.cu")
_BUNDLE = _FILE.kernel("bundle_vectors", K=BUNDLES[1:])
_MULTIPLY = _FILE.kernel("multiply_stored", hot=True, K=BUNDLES)


def bundled(vectors: Array, out: Array) -> Iterator[tuple[int, tuple[Array, int, Array]]]:
    """Yield, for each group of vectors, K and a product kernel's `bundles`, `count` and `out`."""
    width, size = BUNDLES[-1], vectors.shape[1]
    bundles = cupy.empty((size, width), vectors.dtype) if len(vectors) > 1 else None
    for start in range(0, len(vectors), width):
        group, target = vectors[start : start + width], out[start : start + width]
        if len(group) == 1:
            yield 1, (group, 1, target)
        else:
            grid = per_thread(size * width)
            _BUNDLE.launch(grid, group, len(group), size, bundles, T=group.dtype, K=width)
            yield width, (bundles, len(group), target)


class StoredMatrix:
    """A CSR matrix on the device, with int64 `indptr` and int32 `indices`."""

    def __init__(self, indptr: Array, indices: Array, data: Array) -> None:
        self._device = cupy.cuda.runtime.getDevice()
        self.indptr, self.indices, self.data = indptr, indices, data
        device.keep(self)

    def multiply(self, vectors: Array, out: Array, shift: float) -> None:
        rows = len(self.indptr) - 1
        with device.on_device(self._device):
            for width, group in bundled(vectors, out):
                _MULTIPLY.launch(per_warp(rows), self, shift, rows, *group, T=out.dtype, K=width)

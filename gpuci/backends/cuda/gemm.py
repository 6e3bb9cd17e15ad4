"""Dense matrix products by cuBLAS, and the estimate of when they beat a sparse kernel.

The rates are those of an H100. Only their ratios matter, which are similar on other cards, except
that some have little double-precision arithmetic.
"""

import math

import cupy

from ...errors import BackendError
from ..pieces import forced_gemm
from ..protocol import Array
from . import device

_MULTIPLY_ADDS, _BYTES = 3e13, 3e12  # Each is per second.
_LAUNCH_SECONDS = 25e-6
_PREFERENCE = 2  # cuBLAS is tuned for every card, so it is used even if estimated so much slower.


def seconds(multiply_adds: float, copied: float, launches: float) -> float:
    """Estimate the time of products for which `copied` numbers are written and read once more."""
    arithmetic = multiply_adds / _MULTIPLY_ADDS * device.limits().double_cost / 2
    return arithmetic + 16 * copied / _BYTES + launches * _LAUNCH_SECONDS


def is_preferred(dense_seconds: float, sparse_seconds: float) -> bool:
    forced = forced_gemm.get()
    return dense_seconds < _PREFERENCE * sparse_seconds if forced is None else forced


def part(scratch: Array, offset: int, *shape: int) -> Array:
    """View the elements of a flat array from `offset` on as an array of this shape."""
    return scratch[offset : offset + math.prod(shape)].reshape(shape)


def multiply(left: Array, right: Array, out: Array) -> None:
    """Write left @ right, for contiguous matrices or stacks of them."""
    try:
        cupy.matmul(left, right, out=out)
    except (ImportError, RuntimeError) as error:
        if "cublas" not in f"{type(error).__name__} {error}".lower():
            raise
        raise BackendError(
            f"cuBLAS failed ({error}); free some GPU memory or, if the library is missing, "
            "install gpuci with the extra `cuda12` or `cuda13`"
        ) from None

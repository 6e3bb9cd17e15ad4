"""Whether CUDA can run here and, if not, why."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any

from ...errors import BackendError
from ..protocol import Backend

_OLDEST_CUPY = (14, 1)
_OLDEST_TOOLKIT = 12
_OLDEST_CAPABILITY = 70  # Compute capability times ten: 7.0 is Volta.
_OLDEST_CAPABILITY_OF_CUDA_13 = 75
_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100  # Status codes of the CUDA runtime.
_INSTALL = (
    "pip install 'cupy-cuda12x[ctk]', or 'cupy-cuda13x[ctk]' if nvidia-smi shows CUDA 13 "
    "(gpuci's extras cuda12 and cuda13), and only one of them"
)


class NoDeviceError(BackendError):
    """There is no GPU, as opposed to one that does not work."""


def worth_trying() -> bool:
    """Whether CuPy and a driver are installed, found without the cost of importing CuPy."""
    if sys.modules.get("cupy") is not None:
        return True
    return _has_driver() and find_spec("cupy") is not None


def current_backend() -> Backend:
    """The backend of CuPy's current device, or a BackendError with the cause and the remedy."""
    cupy = _import_cupy()
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise _no_device()
        return _backend_of(cupy.cuda.runtime.getDevice())
    except BackendError:
        raise
    except Exception as error:  # A library that is missing surfaces as almost any exception.
        raise _explain(cupy, error) from error


@cache
def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _import_cupy() -> Any:
    try:
        import cupy
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if absent else f"cannot be imported ({_first_line(error)})"
        raise BackendError(f"the cuda backend needs CuPy, which {cause}; {_INSTALL}") from error
    if tuple(map(int, cupy.__version__.split(".")[:2])) < _OLDEST_CUPY:
        needed = ".".join(map(str, _OLDEST_CUPY))
        raise BackendError(f"CuPy {cupy.__version__} is older than {needed}; upgrade: {_INSTALL}")
    return cupy


@cache
def _backend_of(number: int) -> Backend:
    import cupy

    from .backend import CudaBackend

    _check_versions(cupy, int(cupy.cuda.Device(number).compute_capability))
    backend = CudaBackend(number)
    with backend.scope():  # This compiles and loads a kernel, so a broken toolkit fails here.
        cupy.cumsum(cupy.zeros(2, "int64")).get()
    return backend


def _check_versions(cupy: Any, capability: int) -> None:
    major, minor = cupy.cuda.nvrtc.getVersion()
    gpu = f"this GPU has compute capability {capability / 10}"
    if capability < _OLDEST_CAPABILITY:
        raise BackendError(f"{gpu}, but 7.0 (Volta) or later is needed; use the native backend")
    if major < _OLDEST_TOOLKIT:
        raise BackendError(f"CUDA toolkit {major}.{minor} is too old, 12 is needed; {_INSTALL}")
    if major > _OLDEST_TOOLKIT and capability < _OLDEST_CAPABILITY_OF_CUDA_13:
        raise BackendError(f"{gpu}, which CUDA {major} dropped; pip install 'cupy-cuda12x[ctk]'")


def _explain(cupy: Any, error: Exception) -> BackendError:
    status = error.status if isinstance(error, cupy.cuda.runtime.CUDARuntimeError) else None
    if status == _NO_DEVICE:
        return _no_device()
    if status == _INSUFFICIENT_DRIVER and not _has_driver():
        return NoDeviceError(
            "no NVIDIA driver was found; install one (in a container, pass --gpus all), "
            "or use the native backend"
        )
    if status == _INSUFFICIENT_DRIVER:
        return BackendError(
            "the NVIDIA driver is older than the CUDA of this CuPy; update the driver, or install "
            "the CuPy for the CUDA version that nvidia-smi shows"
        )
    if status is not None:
        return BackendError(f"CUDA cannot start ({_first_line(error)}); see what nvidia-smi says")
    return BackendError(
        f"CuPy cannot compile and run a kernel ({_first_line(error)}), so the CUDA toolkit is "
        f"missing, or too old for this GPU; {_INSTALL}"
    )


def _no_device() -> NoDeviceError:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    hint = "check nvidia-smi" if visible is None else f"check CUDA_VISIBLE_DEVICES={visible!r}"
    return NoDeviceError(f"the NVIDIA driver sees no device; {hint}, or use the native backend")


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip("= \t")]
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__

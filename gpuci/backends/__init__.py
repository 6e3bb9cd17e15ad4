"""The choice of backend."""

import os
import warnings
from functools import cache

from ..errors import BackendError, InputError
from .cuda import detection
from .protocol import Backend

BACKEND_NAMES = ("cuda", "native", "numpy")
# From this many determinants on, "auto" uses a GPU. Below it, the CPU has usually finished before
# CUDA has started.
CUDA_FROM_SIZE: float = 100_000


def select_backend(name: str, size: int) -> Backend:
    """The requested backend; for "auto", the best for `size` determinants."""
    if (name := requested_backend(name)) != "auto":
        return load_backend(name)
    return (_approved_gpu() if size >= CUDA_FROM_SIZE else None) or _best_on_cpu()


def requested_backend(name: str) -> str:
    """The checked name, where GPUCI_BACKEND overrides "auto"."""
    source = "backend"
    if isinstance(name, str) and name == "auto":
        name = os.environ.get("GPUCI_BACKEND", "").strip().lower() or "auto"
        source = "GPUCI_BACKEND"
    if not isinstance(name, str) or name not in ("auto", *BACKEND_NAMES):
        raise InputError(f"{source} must be auto, {', '.join(BACKEND_NAMES)}, not {name!r}")
    return name


def load_backend(name: str) -> Backend:
    """The backend, or a BackendError that says why it cannot run and what to do."""
    if name == "numpy":
        from .numpy import NumpyBackend

        return NumpyBackend()
    if name == "native":
        from .native import NativeBackend

        return NativeBackend()
    return detection.current_backend()


def _approved_gpu() -> Backend | None:
    """The current device, if there is one and it works; a warning if it does not work."""
    if not detection.worth_trying():
        return None
    try:
        backend = detection.current_backend()
        failure = _self_test_failure(backend)
    except detection.NoDeviceError:
        return None
    except BackendError as error:
        failure = str(error)
    if failure is None:
        return backend
    message = f"using the CPU instead of the GPU: {failure}; `gpuci doctor` tells more"
    warnings.warn(message, RuntimeWarning, stacklevel=4)
    return None


@cache
def _self_test_failure(backend: Backend) -> str | None:
    from .cuda.approval import self_test_failure

    return self_test_failure(backend)


@cache
def _best_on_cpu() -> Backend:
    try:
        return load_backend("native")
    except BackendError as error:
        warnings.warn(f"using the much slower numpy backend: {error}", RuntimeWarning, stacklevel=4)
        return load_backend("numpy")

"""The choice of backend."""

import os
import warnings
from collections.abc import Callable
from functools import cache

from ..errors import BackendError, InputError
from .cuda import detection
from .native.module import compiled
from .protocol import Backend

BACKEND_NAMES = ("cuda", "native", "numpy")
# "auto" uses a GPU for work that would take the CPU this many seconds, which repays even a first
# start, with its compiling and self-test. docs/cuda.md has the measurements.
CUDA_FROM_SECONDS = 5.0
_THREAD_SCALING = 0.7  # The native backend's speed grows about as this power of its threads.
_NUMPY_SLOWDOWN = 50

# A function that predicts the seconds on one core, as those of `work` do.
Work = Callable[[], float]


def select_backend(name: str, work: Work = float) -> Backend:
    """The requested backend; for "auto", the best for that work, which by default is negligible."""
    if (name := requested_backend(name)) != "auto":
        return load_backend(name)
    return (_approved_gpu() if repays_a_gpu(work) else None) or _best_on_cpu()


def repays_a_gpu(work: Work) -> bool:
    """Whether there may be a GPU, and the work outweighs its start-up. CuPy is not imported."""
    if not detection.worth_trying():
        return False
    try:
        speed = compiled().thread_count() ** _THREAD_SCALING
    except BackendError:
        speed = 1 / _NUMPY_SLOWDOWN
    return work() / speed > CUDA_FROM_SECONDS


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

"""The choice of backend: the code that does the arithmetic on one CPU or one GPU.

`protocol` says what a backend provides, and `native`, `cuda` and `numpy` each implement it. The
other modules prepare arrays that several backends share.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache

from ..errors import BackendError, InputError
from .cuda import detection
from .native.module import compiled
from .protocol import Array, Backend, Block, EntryFilter, Multiplier, Sector

BACKEND_NAMES = ("cuda", "native", "numpy")
# "auto" uses a GPU for work that would take the CPU more than this many seconds. That repays even
# a first start, with its compiling and self-test. docs/acceptance.md has the measurements.
CUDA_FROM_SECONDS = 5.0
_THREAD_SCALING = 0.7  # The native backend's speed grows about as this power of its threads.
_NUMPY_SLOWDOWN = 50  # The numpy backend takes about this many times as long as one native thread.

# A function that predicts a task's time in seconds on one core, as those in the module `work` do.
Work = Callable[[], float]


def select_backend(name: str, work: Work = float) -> Backend:
    """Return the named backend or, for "auto", the best one for that much work (default: none)."""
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
    """Check the name of a backend, and let the variable GPUCI_BACKEND replace "auto"."""
    source = "backend"
    if isinstance(name, str) and name == "auto":
        name = os.environ.get("GPUCI_BACKEND", "").strip().lower() or "auto"
        source = "GPUCI_BACKEND"
    if not isinstance(name, str) or name not in ("auto", *BACKEND_NAMES):
        raise InputError(f"{source} must be auto, {', '.join(BACKEND_NAMES)}, not {name!r}")
    return name


def load_backend(name: str) -> Backend:
    """Return the backend, or raise a BackendError that says why it cannot run and what to do."""
    if name == "numpy":
        from .numpy import NumpyBackend

        return NumpyBackend()
    if name == "native":
        from .native import NativeBackend

        return NativeBackend()
    return detection.current_backend()


def _approved_gpu() -> Backend | None:
    """The backend of the current GPU, or None. A GPU that fails its self-test causes a warning."""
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

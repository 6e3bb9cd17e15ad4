"""The choice of backend."""

import os
import warnings
from functools import cache

from ..errors import BackendError, InputError
from .protocol import Backend

BACKEND_NAMES = ("cuda", "native", "numpy")


def select_backend(name: str, size: int) -> Backend:
    """The named backend; for "auto", GPUCI_BACKEND or else the best for `size` determinants."""
    source = "backend"
    if isinstance(name, str) and name == "auto":
        name = os.environ.get("GPUCI_BACKEND", "").strip().lower() or "auto"
        source = "GPUCI_BACKEND"
    if not isinstance(name, str) or name not in ("auto", *BACKEND_NAMES):
        raise InputError(f"{source} must be auto, {', '.join(BACKEND_NAMES)}, not {name!r}")
    return _best_on_cpu() if name == "auto" else load_backend(name)


def load_backend(name: str) -> Backend:
    """The backend, or a BackendError that says why it cannot run and what to do."""
    if name == "numpy":
        from .numpy import NumpyBackend

        return NumpyBackend()
    if name == "native":
        from .native import NativeBackend

        return NativeBackend()
    raise BackendError("this version of gpuci has no CUDA backend; use native or numpy")


@cache
def _best_on_cpu() -> Backend:
    try:
        return load_backend("native")
    except BackendError as error:
        warnings.warn(f"using the much slower numpy backend: {error}", RuntimeWarning, stacklevel=4)
        return load_backend("numpy")

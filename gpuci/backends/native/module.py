"""Loading the compiled module for the best instruction set that this processor runs."""

import importlib
import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from ...errors import BackendError


def built_instruction_sets() -> list[str]:
    """The instruction sets that were compiled and that this processor runs, oldest first."""
    if not importlib.util.find_spec("gpuci._native_cpu"):
        return []
    runnable = importlib.import_module("gpuci._native_cpu").instruction_sets()
    return [isa for isa in runnable if importlib.util.find_spec(f"gpuci._native_{isa}")]


@cache
def compiled() -> Any:
    """The extension module; GPUCI_ISA (baseline, avx2, avx512) overrides the choice."""
    try:
        built = built_instruction_sets()
        if not built:
            raise ImportError("it was not compiled for this processor")
        isa = os.environ.get("GPUCI_ISA") or built[-1]
        if isa not in built:
            raise BackendError(f"GPUCI_ISA must be one of {', '.join(built)} here, not {isa!r}")
        with _brief_spinning():
            return importlib.import_module(f"gpuci._native_{isa}")
    except ImportError as error:
        raise BackendError(
            f"the native backend is not available ({error}); install a C++17 compiler "
            "(GCC or Clang) and the Python headers, then reinstall gpuci from its source"
        ) from None


@contextmanager
def _brief_spinning() -> Iterator[None]:
    """Have GNU OpenMP, which reads this as it loads, put idle threads to sleep in about 0.1 ms.

    By default they spin for milliseconds, which starves BLAS, PySCF and other jobs on the node.
    """
    is_ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if is_ours:
        os.environ["GOMP_SPINCOUNT"] = "5000"
    try:
        yield
    finally:
        if is_ours:
            del os.environ["GOMP_SPINCOUNT"]

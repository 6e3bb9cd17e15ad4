"""Excitation levels, phases and matrix elements for all pairs of two lists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import select_backend
from ..backends.protocol import Array, Backend
from ..determinants import Determinants
from ..errors import InputError
from ..integrals import Operator
from ..runtime.checks import as_flag, as_instance
from ..runtime.memory import require_memory

_BLOCK_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class Excitations:
    """Two (len(bra), len(ket)) arrays.

    Attributes
    ----------
    level
        int16, the number of spin-orbitals replaced.
    phase
        int8, the sign of the permutation to maximum coincidence, with holes and particles
        paired in ascending order.
    """

    level: Array
    phase: Array


def excitations(
    bra: Determinants, ket: Determinants, *, backend: str = "auto", on_device: bool = False
) -> Excitations:
    """The excitation level and phase of every pair; CuPy arrays if `on_device`."""
    bra, ket = as_instance(bra, Determinants, "bra"), as_instance(ket, Determinants, "ket")
    if bra.norb != ket.norb:
        raise InputError(f"bra has {bra.norb} orbitals but ket has {ket.norb}")
    if len(bra) and len(ket) and sum(bra.nelec) != sum(ket.nelec):
        raise InputError(f"no excitation joins different electron counts: {bra.nelec}, {ket.nelec}")
    engine = _engine_for(backend, on_device)
    if on_device:
        return Excitations(*engine.excitations(bra, ket))
    _require_block(bra, ket, 3, "work on slices of the lists")
    return Excitations(
        *_on_host(engine, lambda rows: engine.excitations(rows, ket), bra, 3 * len(ket))
    )


def matrix_elements(
    ints: Operator,
    bra: Determinants,
    ket: Determinants,
    *,
    backend: str = "auto",
    on_device: bool = False,
) -> Array:
    """The dense block ⟨bra|H|ket⟩, with the core energy where the determinants are equal.

    It is a NumPy array, or a CuPy array if `on_device`.
    """
    check_compatible(ints, bra, "bra")
    check_compatible(ints, ket, "ket")
    return dense_block(_engine_for(backend, on_device), ints, bra, ket, on_device)


def dense_block(
    engine: Backend, ints: Operator, bra: Determinants, ket: Determinants, on_device: bool
) -> Array:
    """`matrix_elements` for checked arguments."""
    dtype = ints.tables.dtype
    if not on_device:
        _require_block(bra, ket, dtype.itemsize, "use a sparse matrix (to_csr), H @ v, or slices")
    if bra.nelec != ket.nelec:
        with engine.scope():
            return (engine.xp if on_device else np).zeros((len(bra), len(ket)), dtype)

    def compute(rows: Determinants) -> tuple[Array]:
        return (engine.elements(ints.tables, rows, ket, ints.core),)

    if on_device:
        return compute(bra)[0]
    return _on_host(engine, compute, bra, dtype.itemsize * len(ket))[0]


def check_on_device(engine: Backend, on_device: bool) -> None:
    if as_flag(on_device, "on_device") and engine.xp is np:
        raise InputError(f'on_device=True needs backend="cuda", not the {engine.name} backend')


def check_compatible(ints: Operator, dets: Determinants, name: str) -> None:
    """Refuse determinants that are not made of these integrals' orbitals."""
    if not isinstance(ints, Operator):
        raise InputError(f"ints must be gpuci.Integrals, not {type(ints).__name__}")
    if as_instance(dets, Determinants, name).norb != ints.norb:
        raise InputError(f"{name} has norb={dets.norb} but the integrals have {ints.norb} orbitals")
    if ints.kind == "spinor" and dets.nelec[1]:
        raise InputError(f"the integrals are over spinors, so the β strings of {name} must be 0")


def _engine_for(backend: str, on_device: bool) -> Backend:
    if as_flag(on_device, "on_device") and isinstance(backend, str) and backend == "auto":
        backend = "cuda"
    engine = select_backend(backend)  # A dense array for the host is bound by writing it there.
    check_on_device(engine, on_device)
    return engine


def _on_host(
    engine: Backend,
    compute: Callable[[Determinants], Sequence[Array]],
    bra: Determinants,
    row_bytes: int,
) -> list[np.ndarray]:
    """`compute(bra)`, streamed in blocks of rows if it is large for the device."""
    if engine.xp is np or len(bra) == 0:
        return [engine.to_host(array) for array in compute(bra)]
    # Computing no rows moves the inputs, whose memory must not be counted as free.
    arrays = [np.empty((len(bra), a.shape[1]), a.dtype) for a in compute(bra[:0])]
    step = max(1, min(_BLOCK_BYTES, engine.available_memory() // 4) // max(row_bytes, 1))
    for start in range(0, len(bra), step):
        rows = bra if step >= len(bra) else bra[start : start + step]
        for array, block in zip(arrays, compute(rows), strict=True):
            engine.to_host(block, array[start : start + step])
    return arrays


def _require_block(bra: Determinants, ket: Determinants, itemsize: int, remedy: str) -> None:
    what = f"a dense {len(bra):,} × {len(ket):,} array"
    require_memory(len(bra) * len(ket) * itemsize, what, remedy)

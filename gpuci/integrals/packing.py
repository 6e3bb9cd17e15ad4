"""Checks a caller's integral arrays, in any shape and notation, and packs them into `Tables`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.checks import as_flag, as_numbers, as_one_particle, check_equal, real_if_possible
from .tables import Tables, empty_table, pair_count, pair_index, pair_orbitals

_BLOCK = 256  # A table is transposed in square blocks of this side, which fit in the cache.


@dataclass(frozen=True)
class Convention:
    """What the caller says about the arrays."""

    hermitian: bool
    notation: str = "chemists"
    antisymmetrized: bool = False
    symmetry: int | None = None

    def __post_init__(self) -> None:
        as_flag(self.antisymmetrized, "antisymmetrized")
        if not isinstance(self.notation, str) or self.notation not in ("chemists", "physicists"):
            raise InputError(f"notation must be 'chemists' or 'physicists', not {self.notation!r}")
        if not (self.symmetry is None or (np.isscalar(self.symmetry) and self.symmetry in (4, 8))):
            raise InputError(f"symmetry must be 8, 4 or None, not {self.symmetry!r}")
        if self.antisymmetrized and self.symmetry == 8:
            raise InputError("antisymmetrized integrals cannot have 8-fold symmetry")


def build_tables(h1: Any, eri: Any, convention: Convention) -> Tables:
    """Tables from h or (hα, hβ), and from eri, (αα, αβ, ββ) or None."""
    h1 = real_if_possible(as_one_particle(h1, "h1"))
    if convention.hermitian:
        adjoint = h1.conj().swapaxes(-1, -2)
        check_equal(h1, adjoint, "h1 is not Hermitian (symmetric): h[p,q] and h[q,p]*")
        h1 = (h1 + adjoint) / 2
    if eri is None:
        packed, tables = True, [empty_table(h1.shape[-1], True, h1.dtype)]
    else:
        packed, tables = _two_electron_tables(eri, h1, convention)
    h1 = np.array(h1, tables[0].dtype, order="C")
    by_spin = (h1, h1) if h1.ndim == 2 else (h1[0], h1[1])
    return Tables(by_spin, (tables[0], tables[-1]), tables[len(tables) // 2], packed)


def _two_electron_tables(eri: Any, h1: np.ndarray, convention: Convention) -> tuple[bool, list]:
    """Whether the tables are packed, and one table for all spins or those for αα, αβ and ββ."""
    norb = h1.shape[-1]
    by_spin = _holds_spin_blocks(eri, norb)
    names = ["eri[0] (αα)", "eri[1] (αβ)", "eri[2] (ββ)"] if by_spin else ["eri"]
    blocks = [real_if_possible(x) for x in map(as_numbers, eri if by_spin else [eri], names)]
    is_complex = any(np.iscomplexobj(block) for block in blocks)
    if is_complex and convention.symmetry == 8:
        raise InputError("complex integrals cannot have 8-fold symmetry; leave symmetry unset")
    packs_by_default = convention.hermitian and not (is_complex or convention.antisymmetrized)
    packed = packs_by_default if convention.symmetry is None else convention.symmetry == 8
    tables = []
    for position, (block, name) in enumerate(zip(blocks, names, strict=True)):
        table = empty_table(norb, packed, np.result_type(h1, *blocks))
        same_spin = position != 1
        _fill(table, _in_chemists_order(block, norb, convention, name), norb, packed, name)
        if same_spin and convention.antisymmetrized:
            _halve_antisymmetrized(table, norb, name)
        if same_spin:
            _symmetrize_pairs(table, convention.hermitian, name)
        if convention.hermitian and not packed:
            _make_hermitian(table, norb, name)
        tables.append(table)
    return packed, tables


def _holds_spin_blocks(eri: Any, norb: int) -> bool:
    """Whether `eri` is (αα, αβ, ββ), and not one table whose first axis happens to be 3."""
    is_nested = isinstance(eri, tuple | list) or getattr(eri, "ndim", 0) > 1
    return is_nested and len(eri) == 3 and not np.isscalar(eri[0]) and is_whole_table(eri[0], norb)


def _sizes(norb: int) -> tuple[int, int, int]:
    """The number of entries in the full, the 4-fold packed and the 8-fold packed form."""
    pairs = pair_count(norb, True)
    return norb**4, pairs * pairs, pair_count(pairs, True)


def is_whole_table(block: Any, norb: int) -> bool:
    return (block.size if hasattr(block, "size") else as_numbers(block, "eri").size) in _sizes(norb)


def _in_chemists_order(eri: np.ndarray, norb: int, convention: Convention, name: str) -> np.ndarray:
    """A view with four axes if full, two if 4-fold packed and one if 8-fold packed."""
    full, fourfold, eightfold = _sizes(norb)
    pairs = pair_count(norb, True)
    if eri.shape in ((norb,) * 4, (norb * norb,) * 2, (full,)):
        eri = eri.reshape((norb,) * 4)
        return eri.swapaxes(1, 2) if convention.notation == "physicists" else eri
    if eri.shape not in ((pairs, pairs), (fourfold,), (eightfold,)):
        raise InputError(
            f"{name} has shape {eri.shape}, but {norb} orbitals need {(norb,) * 4}, or packed "
            f"as in PySCF {(pairs, pairs)} or {(eightfold,)}; unrestricted integrals are three "
            "of those, (αα, αβ, ββ)"
        )
    if convention.notation != "chemists" or convention.antisymmetrized or np.iscomplexobj(eri):
        raise InputError(f"{name} is packed, which only plain real chemists' integrals can be")
    return eri if eri.size == eightfold else eri.reshape(pairs, pairs)


def _fill(table: np.ndarray, eri: np.ndarray, norb: int, packed: bool, name: str) -> None:
    """Copy `eri` into `table` a slab at a time, so that no second full array is needed."""
    if eri.ndim < 4:
        source = table if packed else empty_table(norb, True, table.dtype)
        if eri.ndim == 2:
            source[:] = eri
        else:
            for row in range(len(source)):
                start = pair_count(row, True)
                source[row, : row + 1] = source[: row + 1, row] = eri[start : start + row + 1]
        if not packed:
            pair = pair_index(norb, True).ravel()
            for row, source_row in enumerate(pair):
                table[row] = source[source_row, pair]
    elif not packed:
        table.reshape(eri.shape)[...] = eri
    else:
        what = f"{name} lacks the 8-fold symmetry of real orbitals in chemists' order"
        remedy = (
            "; name the array's order with notation='chemists' or notation='physicists', "
            "pass antisymmetrized=True if exchange is subtracted, or symmetry=4 for "
            "orbitals with only 4-fold symmetry"
        )
        (p, q), step = pair_orbitals(norb, True), max(1, _BLOCK**2 // norb**2)
        for rows in (slice(start, start + step) for start in range(0, len(p), step)):
            slabs = eri[p[rows], q[rows]], eri[q[rows], p[rows]]
            for other in (slabs[1], slabs[0].swapaxes(1, 2), slabs[1].swapaxes(1, 2)):
                check_equal(slabs[0], other, f"{what}: (pq|rs), (qp|rs) and (pq|sr)", remedy, eri)
            mean = (slabs[0] + slabs[1]) / 2
            table[rows] = (mean[:, p, q] + mean[:, q, p]) / 2


def _halve_antisymmetrized(table: np.ndarray, norb: int, name: str) -> None:
    """Halve (pq|rs) − (ps|rq) in place, which makes it a plain table of the same operator."""
    what = f"{name} is not antisymmetrized: ⟨pq||rs⟩ and −⟨pq||sr⟩"
    for slab in table.reshape((norb,) * 4):
        check_equal(slab, -slab.swapaxes(0, 2), what, whole=table)
    table /= 2


def _symmetrize_pairs(table: np.ndarray, check: bool, name: str) -> None:
    """Average (pq|rs) and (rs|pq) in place, since they multiply the same operator."""
    what = f"{name} lacks the symmetry between the two electrons: (pq|rs) and (rs|pq)"
    remedy = "; check the index order, and name it with notation="
    for row in range(0, len(table), _BLOCK):
        for column in range(0, row + 1, _BLOCK):
            lower = table[row : row + _BLOCK, column : column + _BLOCK]
            upper = table[column : column + _BLOCK, row : row + _BLOCK].T
            if not np.array_equal(lower, upper):
                if check:
                    check_equal(lower, upper, what, remedy, table)
                lower[:] = upper[:] = (lower + upper) / 2


def _make_hermitian(table: np.ndarray, norb: int, name: str) -> None:
    """Check that (pq|rs) and (qp|sr)* agree, and average them in place."""
    what = f"{name} is not Hermitian: (pq|rs) and (qp|sr)*"
    remedy = "; check the index order, and use gpuci.Operator for a non-Hermitian operator"
    eri = table.reshape((norb,) * 4)
    for p in range(norb):
        direct, adjoint = eri[p, : p + 1], eri[: p + 1, p].swapaxes(1, 2)
        check_equal(direct, adjoint.conj(), what, remedy, table)
        mean = (direct + adjoint.conj()) / 2
        direct[:], adjoint[:] = mean, mean.conj()

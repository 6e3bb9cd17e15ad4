"""Seeded problems that reach every scalar type, table layout and string length."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...determinants import Determinants, ProductSpace
from ...integrals import Tables
from ...integrals.tables import empty_table, pair_index

# The occupied orbitals lie on both sides of the 32-bit and 64-bit boundaries of a string.
_ONE_WORD = (0, 1, 5, 30, 31, 32, 33)
_TWO_WORDS = (0, 31, 32, 33, 62, 63, 64)
_FEW, _NINE, _MANY = (tuple(range(count)) for count in (7, 9, 17))
_USUAL_SIZE = 67  # The determinants in a list, unless a problem needs more.


@dataclass(frozen=True, eq=False)
class Problem:
    """Hermitian integrals with determinants; no size is a multiple of a warp.

    Attributes
    ----------
    dets
        A shuffled list.
    others
        A shorter one, which overlaps it.
    space
        A product of two truncated string sets, the same set if nα = nβ.
    in_pieces
        Whether to cut the work as finely as that of a large problem is.
    is_dense
        Whether a GPU multiplies by cuBLAS, as it does in a large full space.
    """

    name: str
    tables: Tables
    dets: Determinants
    others: Determinants
    space: ProductSpace
    in_pieces: bool
    is_dense: bool = False

    def vectors(self, count: int, size: int, seed: int = 0) -> np.ndarray:
        """Random (count, size) numbers of the tables' dtype."""
        return _draw(np.random.default_rng(seed), self.tables.dtype, count, size)


def problems(quick: bool) -> Iterator[Problem]:
    yield _problem("restricted", _tables(_ONE_WORD, float), _ONE_WORD, (3, 3))
    if quick:
        return
    yield _problem("unrestricted", _tables(_FEW, float, spin_free=False), _FEW, (4, 2))
    yield _problem("4-fold symmetry", _tables(_FEW, float, packed=False), _FEW, (2, 2))
    yield _problem("complex", _tables(_FEW, complex, packed=False), _FEW, (2, 3))
    yield _problem("spinors", _tables(_FEW, complex, packed=False), _FEW, (3, 0))
    yield _problem("65 orbitals", _tables(_TWO_WORDS, float), _TWO_WORDS, (3, 2))
    yield _problem("65 orbitals, complex", _tables(_TWO_WORDS, complex), _TWO_WORDS, (2, 2))
    # These have more determinants than a tile has columns, and more strings than a warp has lanes.
    for name, dtype in (("in pieces", float), ("in pieces, complex", complex)):
        tables = _tables(_NINE, dtype, packed=dtype is float)
        yield _problem(name, tables, _NINE, (2, 2), strings=35, size=301)
    for name, dtype in (("dense products", float), ("dense products, complex", complex)):
        problem = _problem(name, _tables(_FEW, dtype, packed=dtype is float), _FEW, (2, 2))
        yield replace(problem, in_pieces=True, is_dense=True)
    # With one electron of each spin all determinants are coupled, so rows are long.
    yield _problem("long rows", _tables(_MANY, float), _MANY, (1, 1), strings=17, size=263)


def _draw(rng: np.random.Generator, dtype: np.dtype | type, *shape: int) -> np.ndarray:
    real = rng.normal(size=shape)
    return real + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else real


def _tables(
    orbitals: tuple[int, ...], dtype: type, *, packed: bool = True, spin_free: bool = True
) -> Tables:
    """Hermitian integrals that are random on `orbitals`, and zero elsewhere."""
    rng, norb, used = np.random.default_rng(1), orbitals[-1] + 1, np.ix_(orbitals, orbitals)
    pairs = pair_index(norb, packed)[used]

    def one_electron() -> np.ndarray:
        h: np.ndarray = np.zeros((norb, norb), dtype)
        h[used] = _draw(rng, dtype, *pairs.shape)
        return h + h.conj().T

    def two_electron(same_spin: bool) -> np.ndarray:
        g = _draw(rng, dtype, *pairs.shape, *pairs.shape) / 8
        if packed:
            g = g + g.transpose(1, 0, 2, 3)
        g = g + g.transpose(1, 0, 3, 2).conj()
        if packed:
            g = g.real
        table = empty_table(norb, packed, dtype)
        table[pairs[:, :, None, None], pairs] = g + g.transpose(2, 3, 0, 1) if same_spin else g
        return table

    h, table = one_electron(), two_electron(True)
    if spin_free:
        return Tables((h, h), (table, table), table, packed)
    return Tables((h, one_electron()), (table, two_electron(True)), two_electron(False), packed)


def _problem(
    name: str,
    tables: Tables,
    orbitals: tuple[int, ...],
    nelec: tuple[int, int],
    strings: int = 13,
    size: int = _USUAL_SIZE,
) -> Problem:
    rng, shuffled_strings = np.random.default_rng(2), {}
    for count in nelec:
        every = [sum(1 << p for p in chosen) for chosen in itertools.combinations(orbitals, count)]
        shuffled_strings[count] = [every[i] for i in rng.permutation(len(every))]
    alpha, beta = (shuffled_strings[count] for count in nelec)
    pool = ProductSpace(alpha[:strings], beta[:strings], tables.norb, unique=False)
    if not nelec[1]:
        pool = ProductSpace(alpha[:33], beta, tables.norb, unique=False)
    shuffled = pool[rng.permutation(len(pool))]
    dets = shuffled[: min(size, len(pool) - 4)]
    others = shuffled[len(dets) - 9 : len(dets) + 10]
    return Problem(name, tables, dets, others, pool, in_pieces=size > _USUAL_SIZE)

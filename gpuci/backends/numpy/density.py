"""Density matrices, summed term by term over the parents that determinants share."""

import math
from collections.abc import Iterator

import numpy as np

from ...determinants import Determinants
from ...determinants.vectors import CIVector, are_products
from ..protocol import Density
from .parents import Matches, ParentJoin, row_chunks

_GATHERED = 1 << 20


def compute_density(bra: CIVector, ket: CIVector, particles: int) -> Density:
    norb = ket.dets.norb
    couples = math.comb(norb, 2) if particles == 2 else 0
    result = Density(
        np.zeros((2, norb, norb)),
        np.zeros((2, couples, couples)),
        np.zeros((norb if particles == 2 else 0,) * 4),
    )
    (_add_products if are_products(bra, ket) else _add_lists)(result, bra, ket, particles)
    return result


def _add_lists(result: Density, bra: CIVector, ket: CIVector, particles: int) -> None:
    left, right = bra.vector[:, None], ket.vector[:, None]
    for count in range(1, particles + 1):
        for spin, removed in enumerate([(count, 0), (0, count)]):
            for rows, matches in _matches(bra.dets, ket.dets, removed):
                _add_one_spin(result, spin, matches, _weights(left[rows], right, matches))
    if particles == 2:
        for rows, matches in _matches(bra.dets, ket.dets, (1, 1)):
            (p, r), (q, s) = matches.created, matches.annihilated
            np.add.at(result.mixed, (p, q, r, s), _weights(left[rows], right, matches))


def _add_products(result: Density, bra: CIVector, ket: CIVector, particles: int) -> None:
    (*bras, left), (*kets, right) = bra.factors(), ket.factors()
    for spin, (x, y) in enumerate([(left, right), (left.T, right.T)]):
        found = kets[1 - spin].index(bras[1 - spin])
        x, y = x.compress(found >= 0, axis=1), y.take(found[found >= 0], axis=1)
        for count in range(1, particles + 1):
            for rows, matches in _matches(bras[spin], kets[spin], (count, 0)):
                _add_one_spin(result, spin, matches, _weights(x[rows], y, matches))
    if particles == 2:
        alpha, beta = (
            ParentJoin(b, k, (1, 0)).matches(np.arange(len(b)))
            for b, k in zip(bras, kets, strict=True)
        )
        for p, q in np.unique([*alpha.created, *alpha.annihilated], axis=1).T:
            own = (alpha.created[0] == p) & (alpha.annihilated[0] == q)
            x = np.ascontiguousarray(left[alpha.row[own]].T * alpha.sign[own])
            y = np.ascontiguousarray(right[alpha.column[own]].T)
            np.add.at(result.mixed[p, q], (*beta.created, *beta.annihilated), _weights(x, y, beta))


def _matches(
    bra: Determinants, ket: Determinants, removed: tuple[int, int]
) -> Iterator[tuple[slice, Matches]]:
    join = ParentJoin(bra, ket, removed)
    for rows in row_chunks(join.match_counts()):
        yield rows, join.matches(np.arange(rows.start, rows.stop))


def _weights(left: np.ndarray, right: np.ndarray, matches: Matches) -> np.ndarray:
    """The signed dot product of each match's row of `left` with its row of `right`."""
    weights = np.empty(len(matches.row))
    step = _GATHERED // max(1, left.shape[1]) + 1
    for start in range(0, len(weights), step):
        part = slice(start, start + step)
        weights[part] = np.einsum("ij,ij->i", left[matches.row[part]], right[matches.column[part]])
    return weights * matches.sign


def _add_one_spin(result: Density, spin: int, matches: Matches, weights: np.ndarray) -> None:
    if len(matches.created) == 1:
        np.add.at(result.one[spin], (*matches.created, *matches.annihilated), weights)
    else:
        couples = tuple(
            high.astype(int) * (high - 1) // 2 + low
            for low, high in (matches.created, matches.annihilated)
        )
        np.add.at(result.same[spin], couples, weights)

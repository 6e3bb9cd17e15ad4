"""Product spaces through matrix products; a symmetry block is a projection of the whole."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ... import progress
from ...determinants import ProductSpace
from ...sparse import build_csr
from ...strings import to_bits
from ...tables import Tables
from ..layout import Layout, StringClasses, one_spin_list, string_labels
from ..protocol import Sector, Selection
from .coupling import NumpyCoupling
from .parents import ParentJoin

_CHUNK = 1 << 19  # Elements in a temporary array.


class NumpyProduct:
    def __init__(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> None:
        self._tables, self._space, self._is_whole = tables, space, sector is None
        alpha, beta = (_classes(s, sector) for s in (space.alpha_strings, space.beta_strings))
        label, flip = (sector.label, sector.spin_flip) if sector else (0, 0)
        self._layout = Layout(alpha, beta, label, flip)
        self.size = self._layout.size

    def multiply(self, vectors: np.ndarray, out: np.ndarray, shift: float) -> None:
        for vector, product in zip(vectors, out, strict=True):
            if self._is_whole:
                product[:] = self._operator.times(vector)
            else:
                whole = np.zeros(len(self._space), vector.dtype)
                self.expand(vector, whole)
                product[:] = self.compress(self._operator.times(whole))
            product += shift * vector

    def diagonal(self) -> np.ndarray:
        single, paired = (part.real for part in self._tables.occupation_energies())
        space, layout = self._space, self._layout
        up = np.pad(to_bits(space.alpha_strings, space.norb) * 1.0, ((0, 0), (0, space.norb)))
        down = np.pad(to_bits(space.beta_strings, space.norb) * 1.0, ((0, 0), (space.norb, 0)))
        own_up, own_down = (((single + n @ paired / 2) * n).sum(axis=1) for n in (up, down))
        whole = up @ paired @ down.T
        whole += own_up[:, None]
        whole += own_down
        return whole.ravel() if self._is_whole else whole.ravel()[layout.rows(np.arange(self.size))]

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self._layout.rows(coordinates)

    def expand(self, vector: np.ndarray, out: np.ndarray) -> None:
        for part, positions, weight in self._terms():
            out[positions] += weight * vector[part]

    def compress(self, vector: np.ndarray) -> np.ndarray:
        block = np.zeros(self.size, vector.dtype)
        for part, positions, weight in self._terms():
            block[part] += weight * vector[positions]
        return block

    def _terms(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray | float]]:
        """Coordinates, a determinant of each, and its coefficient."""
        layout = self._layout
        for start in range(0, self.size, _CHUNK):
            part = slice(start, min(start + _CHUNK, self.size))
            alpha, beta = layout.strings(np.arange(part.start, part.stop))
            weight = np.where(alpha == beta, 0.5, 0.5**0.5) if layout.flip else 1.0
            yield part, layout.positions(alpha, beta), weight
            if layout.flip:
                yield part, layout.positions(beta, alpha), layout.flip * weight

    @cached_property
    def _operator(self) -> "_WholeOperator":
        return _WholeOperator(self._tables, self._space)


def _classes(strings: np.ndarray, sector: Sector | None) -> StringClasses:
    if sector is None:
        return StringClasses.of(np.arange(len(strings)), np.zeros(len(strings), np.uint64))
    labels = string_labels(strings, sector.parities)
    return StringClasses.of(np.lexsort((*strings.T, labels)), labels)


class _WholeOperator:
    """σ = Hα C + C Hβᵀ + Σ (pq|rs) Eα[pq] C Eβ[rs]ᵀ, with E[pq] the matrix of p†q over strings."""

    def __init__(self, tables: Tables, space: ProductSpace) -> None:
        self._shape = (len(space.alpha_strings), len(space.beta_strings))
        self._same, links = [], []
        for spin, strings in enumerate((space.alpha_strings, space.beta_strings)):
            dets = one_spin_list(strings, space.norb, spin)
            self._same.append(build_csr(NumpyCoupling(tables, dets, dets), Selection()))
            found = ParentJoin(dets, dets, (1 - spin, spin)).matches(np.arange(len(dets)))
            pair = tables.pair[found.created[0], found.annihilated[0]]
            kept = tables.coupled_pairs[spin, pair]
            links.append([x[kept] for x in (found.row, found.column, pair, found.sign)])

        # The α links of each string, padded with signs of zero.
        row, *fields = links[0]
        place = np.arange(len(row)) - np.searchsorted(row, row)
        self._alpha_links = np.zeros((3, self._shape[0], place.max(initial=-1) + 1), np.int32)
        self._alpha_links[:, row, place] = fields

        row, column, pair, sign = links[1]
        self._beta_pairs, pair = np.unique(pair, return_inverse=True)
        shape = (self._shape[1], len(self._beta_pairs) * self._shape[1])
        self._beta_links = csr_array((sign * 1.0, (row, pair * shape[0] + column)), shape)
        self._mixed = tables.mixed

    def times(self, vector: np.ndarray) -> np.ndarray:
        c = vector.reshape(self._shape)
        sigma = self._same[0] @ c
        report = progress.reporter("multiplying")
        pairs, links = len(self._beta_pairs), self._alpha_links.shape[2]
        step = max(1, _CHUNK // ((pairs + 1) * (c.shape[1] + 1) + links * (pairs + c.shape[1])))
        for start in range(0, len(c), step):
            rows = slice(start, start + step)
            column, pair, sign = self._alpha_links[:, rows]
            integrals = sign[:, None] * self._mixed[pair[:, None], self._beta_pairs[:, None]]
            moved = (integrals @ c[column]).reshape(len(column), self._beta_links.shape[1])
            sigma[rows] += (self._beta_links @ moved.T + self._same[1] @ c[rows].T).T
            report(start / len(c))
        return sigma.ravel()

"""The string-driven product σ = H C, as products of NumPy and SciPy matrices.

A symmetry block is multiplied by expanding it to the whole space and projecting σ back.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...determinants import ProductSpace
from ...determinants.strings import to_bits
from ...integrals import Tables
from ...integrals.tables import occupied_energy
from ...runtime import progress
from ..factored_block import OwnRows, Panel
from ..layout import Layout, StringClasses, one_spin_list, string_labels
from ..protocol import EntryFilter, Sector
from ..sparse import build_csr
from .coupling import NumpyCoupling, ParentJoin

_CHUNK = 1 << 19  # The most elements in a temporary array.


class NumpyProduct:
    """One symmetry block of a product space: a `DivisibleBlock`."""

    def __init__(self, tables: Tables, space: ProductSpace, sector: Sector | None) -> None:
        self._tables, self._space, self._is_whole = tables, space, sector is None
        alpha, beta = (_classes(s, sector) for s in (space.alpha_strings, space.beta_strings))
        label, flip = (sector.label, sector.spin_flip) if sector else (0, 0)
        self.layout = Layout(alpha, beta, label, flip)
        self.size = self.layout.size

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
        space, out = self._space, np.empty(self.size)
        up = np.pad(to_bits(space.alpha_strings, space.norb) * 1.0, ((0, 0), (0, space.norb)))
        down = np.pad(to_bits(space.beta_strings, space.norb) * 1.0, ((0, 0), (space.norb, 0)))
        own_up, own_down = (occupied_energy(n, single, paired) for n in (up, down))
        for rows in self._stored_rows(_CHUNK // (len(down) + 1) + 1):
            alpha = self.layout.alpha.order[rows]
            energies = up[alpha] @ paired @ down.T + own_up[alpha, None] + own_down
            self._stored(rows, out)[:] = self._entries(rows, energies)
        return out

    def part(self, layout: Layout) -> "NumpyProduct":
        part = copy.copy(self)
        part.layout, part.size = layout, layout.size
        return part

    def multiply_own(self, own: OwnRows, out: np.ndarray, shift: float) -> None:
        layout = self.layout
        for rows in self._stored_rows(self._operator.step):
            c = np.zeros((len(rows), len(layout.beta.order)), out.dtype)
            row, column = np.nonzero(np.arange(c.shape[1]) < layout.columns[rows, None])
            beta = layout.beta.order[layout.first[rows][row] + column]
            c[row, beta] = own.values[own.start[rows][row] + column]
            sigma = self._operator.beta_term(c) + shift * c
            self._stored(rows, out)[:] = self._entries(rows, sigma)

    def add_panel(self, own: OwnRows, panel: Panel, out: np.ndarray) -> None:
        layout, columns = self.layout, panel.columns
        left, across = columns.start - layout.first, np.arange(len(columns))
        covers = (left >= 0) & (left < layout.columns)
        c = np.zeros((len(layout.first), len(columns)), out.dtype)
        for rows, values, start in (
            (covers & own.held, own.values, own.start + left),
            (covers & ~own.held, panel.values, panel.start),
        ):
            c[layout.alpha.order[rows]] = values[start[rows, None] + across]
        terms = self._operator.other_terms(c, layout.beta.order[columns.start : columns.stop])
        for rows in self._stored_rows(self._operator.step):
            self._stored(rows, out)[:] += self._entries(rows, terms(layout.alpha.order[rows]))

    def rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self.layout.rows(coordinates)

    def expand(self, vector: np.ndarray, out: np.ndarray) -> None:
        for part, positions, weight in self._terms():
            out[positions] += weight * vector[part]

    def compress(self, vector: np.ndarray) -> np.ndarray:
        block = np.zeros(self.size, vector.dtype)
        for part, positions, weight in self._terms():
            block[part] += weight * vector[positions]
        return block

    def _stored_rows(self, step: int) -> Iterator[np.ndarray]:
        rows = np.flatnonzero(self.layout.width)
        return (rows[start : start + step] for start in range(0, len(rows), step))

    def _stored(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector[self.layout.offset[rows[0]] : self.layout.offset[rows[-1] + 1]]

    def _entries(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The block's elements of these rows. `matrix` has all β strings, in the space's order."""
        layout = self.layout
        row, column = np.nonzero(np.arange(matrix.shape[1]) < layout.width[rows, None])
        return matrix[row, layout.beta.order[layout.first[rows][row] + column]]

    def _terms(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray | float]]:
        """Yield ranges of coordinates, with one determinant of each and its coefficient."""
        layout = self.layout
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
            self._same.append(build_csr(NumpyCoupling(tables, dets, dets), EntryFilter()))
            found = ParentJoin(dets, dets, (1 - spin, spin)).matches(np.arange(len(dets)))
            pair = tables.pair[found.created[0], found.annihilated[0]]
            kept = tables.coupled_pairs[spin, pair]
            links.append([x[kept] for x in (found.row, found.column, pair, found.sign)])

        # The single-excitation list of each α string is padded to one length with signs of zero.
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
        sigma, terms = np.empty_like(c), self.other_terms(c, None)
        report = progress.reporter("multiplying")
        for start in range(0, len(c), self.step):
            rows = np.arange(start, min(start + self.step, len(c)))
            sigma[rows] = terms(rows) + self.beta_term(c[rows])
            report(start / len(c))
        return sigma.ravel()

    @property
    def step(self) -> int:
        """How many rows of σ are computed at once."""
        pairs, links, width = len(self._beta_pairs), self._alpha_links.shape[2], self._shape[1]
        return max(1, _CHUNK // ((pairs + 1) * (width + 1) + links * (pairs + width)))

    def beta_term(self, rows: np.ndarray) -> np.ndarray:
        return (self._same[1] @ rows.T).T

    def other_terms(
        self, c: np.ndarray, columns: np.ndarray | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that computes chosen rows of the αα and αβ terms of σ.

        `c` is the whole of C if `columns` is None. Otherwise C is zero outside those columns.
        """
        links = self._beta_links
        if columns is not None:
            pairs = np.arange(len(self._beta_pairs))[:, None]
            links = links[:, (pairs * self._shape[1] + columns).ravel()]

        def terms(rows: np.ndarray) -> np.ndarray:
            column, pair, sign = self._alpha_links[:, rows]
            integrals = sign[:, None] * self._mixed[pair[:, None], self._beta_pairs[:, None]]
            sigma = (links @ (integrals @ c[column]).reshape(len(rows), links.shape[1]).T).T
            sigma[:, slice(None) if columns is None else columns] += self._same[0][rows] @ c
            return sigma

        return terms

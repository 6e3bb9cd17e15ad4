"""Many unrestricted Hartree–Fock solutions at once, as starting points for selected CI.

Each solution descends from its start by small rotations, and never jumps to the aufbau occupation.
So it keeps any symmetry of its start, and the way in which its electrons are shared between weakly
coupled regions. Excited solutions are wanted too, since correlation can change their order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from ..determinants import Determinants, from_bits, trusted_list
from ..integrals import Tables
from ..runtime import require_memory
from .settings import SelectionSettings

_SPARSE = 0.02  # A table with a smaller fraction of non-zero integrals is used as a sparse matrix.


@dataclass(frozen=True, eq=False)
class MeanField:
    """One determinant of orbitals that are combinations of the given ones.

    Attributes
    ----------
    orbitals
        (2, norb, norb): for each spin, the occupied orbitals and then the empty ones, as columns.
        After `relax`, each group is canonical and ascending in energy.
    energy
        Its expectation value, without the core energy.
    """

    orbitals: np.ndarray
    nelec: tuple[int, int]
    energy: float = np.inf

    @staticmethod
    def of(occupied: np.ndarray) -> "MeanField":
        """Return the determinant with these occupations of the given α and then β orbitals."""
        occupied = occupied.reshape(2, -1)
        orbitals = np.eye(occupied.shape[1])[np.argsort(~occupied, kind="stable")].mT
        return MeanField(orbitals, (int(occupied[0].sum()), int(occupied[1].sum())))

    @cached_property
    def leading_determinant(self) -> Determinants:
        """A determinant of the given orbitals that has about the largest coefficient."""
        bits = np.zeros((2, norb := self.orbitals.shape[1]), bool)
        for spin, count in enumerate(self.nelec):
            if count:  # Pivoting picks rows whose minor, the string's amplitude, is large.
                occupied = self.orbitals[spin, :, :count].T
                bits[spin, qr(occupied, mode="r", pivoting=True, check_finite=False)[1][:count]] = 1
        alpha, beta = from_bits(bits)
        return trusted_list(alpha[None], beta[None], norb, self.nelec)

    def excited(self, spins: tuple[int, int], hole: int, particle: int) -> "MeanField":
        """Move an electron of spins[0] to an orbital of spins[1]; 0 is the HOMO, or the LUMO."""
        orbitals, nelec = self.orbitals.copy(), list(self.nelec)
        left, entered = nelec[spins[0]] - 1 - hole, nelec[spins[1]] + particle
        if spins[0] == spins[1]:
            swaps = [(spins[0], left, entered)]
        else:
            swaps = [(spins[0], left, left + hole), (spins[1], entered, entered - particle)]
            nelec[spins[0]] -= 1
            nelec[spins[1]] += 1
        for spin, first, second in swaps:
            orbitals[spin][:, [first, second]] = orbitals[spin][:, [second, first]]
        return MeanField(orbitals, (nelec[0], nelec[1]))


class FockBuilder:
    """The Fock matrices of many densities at once, as products with matrices of integrals."""

    def __init__(self, tables: Tables) -> None:
        self.tables, norb = tables, tables.norb
        pairs = tables.pair.ravel()
        self._unfold = csr_array((np.ones(norb**2), pairs, np.arange(norb**2 + 1)))
        self._coulomb = {id(table): _compact(table) for table in tables.distinct}
        same = {id(table): table for table in tables.same}
        self._exchange = {key: self._exchange_matrix(self._coulomb[key]) for key in same}

    def __call__(self, densities: np.ndarray) -> np.ndarray:
        """Return F[k, spin, p, q], from ⟨p†q⟩ in the same layout."""
        tables, count = self.tables, len(densities)
        columns = densities.reshape(count, 2, -1).transpose(1, 2, 0)
        up, down = (self._unfold.T @ part for part in columns)
        mixed = self._coulomb[id(tables.mixed)]
        if tables.spin_free:
            coulomb = [mixed @ (up + down)] * 2
        else:
            same = [self._coulomb[id(table)] for table in tables.same]
            coulomb = [same[0] @ up + mixed @ down, same[1] @ down + mixed.T @ up]
        matrices = [self._exchange[id(table)] for table in tables.same]
        if tables.spin_free:  # One product reads the integrals once for both spins.
            exchange = np.hsplit(matrices[0] @ np.hstack([*columns]), 2)
        else:
            exchange = [matrix @ part for matrix, part in zip(matrices, columns, strict=True)]
        fields = [j[tables.pair.ravel()] - k for j, k in zip(coulomb, exchange, strict=True)]
        return np.transpose(fields, (2, 0, 1)).reshape(densities.shape) + np.array(tables.h1)

    def _exchange_matrix(self, table: Any) -> Any:
        """Return (ps|rq) with the row pq and the column rs."""
        pair, norb = self.tables.pair, self.tables.norb
        if isinstance(table, np.ndarray):
            nbytes = norb**4 * table.itemsize
            require_memory(nbytes, "the search for the lowest states", "use fewer orbitals")
            matrix = np.empty((norb,) * 4, table.dtype)
            for p, rows in enumerate(pair):
                matrix[p] = table[rows][:, pair].T
            return matrix.reshape(norb**2, -1)
        full = (self._unfold @ table @ self._unfold.T).tocoo()
        (p, s), (r, q) = np.divmod(full.row, norb), np.divmod(full.col, norb)
        return csr_array((full.data, (p * norb + q, r * norb + s)), full.shape)


def _compact(table: np.ndarray) -> Any:
    return csr_array(table) if np.count_nonzero(table) < _SPARSE * table.size else table


def relax(
    fock: FockBuilder,
    settings: SelectionSettings,
    tolerance: float,
    splitting: np.ndarray,
    starts: list[MeanField],
) -> list[MeanField]:
    """Lower each start's energy until a step promises less than `tolerance`.

    `splitting` is a tiny energy for each given orbital. It differs between irreps, and so keeps
    degenerate orbitals of different irreps from mixing.
    """
    if not starts:
        return []
    h1, norb = np.array(fock.tables.h1), fock.tables.norb
    best = np.array([start.orbitals for start in starts], fock.tables.dtype)
    occupied = np.arange(norb) < np.array([start.nelec for start in starts])[..., None]
    energies, lengths = np.full(len(starts), np.inf), np.ones(len(starts))
    matrices, trial, active = np.zeros_like(best), best.copy(), np.arange(len(starts))
    last = np.zeros_like(best)  # This is each active start's last step, over the given orbitals.
    for step in range(settings.mean_field_steps):
        densities = (trial.conj() * occupied[active, :, None]) @ trial.mT
        found = fock(densities)
        values = ((found + h1) * densities).sum(axis=(1, 2, 3)).real / 2
        is_lower = values < energies[active]
        better = active[is_lower]
        best[better], matrices[better] = trial[is_lower], found[is_lower]
        energies[better] = values[is_lower]
        longer = np.minimum(1.2 * lengths[active], 1.5)
        lengths[active] = np.where(is_lower, longer, 0.4 * lengths[active])
        if step % 4 == 0:  # In between, the orbitals stay nearly canonical.
            best[active] = _canonical(best[active], matrices[active], occupied[active])
        orbitals, filled = best[active], occupied[active]
        own = orbitals.mT.conj() @ matrices[active] @ orbitals
        levels = own.diagonal(axis1=2, axis2=3).real
        is_rotation = ~filled[..., None] & filled[:, :, None]
        gradient = own * is_rotation
        # A two-level estimate of each angle, which stays finite where two levels cross.
        gaps = np.hypot(levels[..., None] - levels[:, :, None], 2 * np.abs(gradient)) + tolerance
        is_open = (np.abs(gradient) ** 2 / gaps).sum(axis=(1, 2, 3)) > tolerance
        if not len(active := active[is_open]):
            break
        # Momentum crosses the flat valleys, such as rotations among d orbitals, that the gaps miss.
        orbitals, kept = (
            orbitals[is_open],
            (settings.momentum * is_lower)[is_open, None, None, None],
        )
        half = (gradient / gaps)[is_open] * lengths[active, None, None, None] / 2
        half += kept * (orbitals.mT.conj() @ last[is_open] @ orbitals) * is_rotation[is_open]
        last = orbitals @ half @ orbitals.mT.conj()
        half -= half.mT.conj()
        trial = orbitals @ np.linalg.solve(np.eye(norb) + half, np.eye(norb) - half)
    best = _canonical(best, matrices + np.diag(splitting), occupied)
    return [MeanField(c, x.nelec, e) for c, x, e in zip(best, starts, energies, strict=True)]


def lowest_singles(
    fock: FockBuilder, solution: MeanField, count: int, allowed: list[tuple[int, int]]
) -> list[MeanField]:
    """Return the `count` lowest excitations of one electron to each (nα, nβ) that is allowed.

    Orbital energies would misrank them, since they omit the attraction of the electron to its hole,
    which is large within a d shell. So each of `count` holes of each spin gets its own Fock matrix.
    """
    orbitals, nelec, norb = solution.orbitals, solution.nelec, fock.tables.norb
    holes = [(spin, k) for spin in (0, 1) for k in range(min(nelec[spin], count))]
    if not holes:
        return []
    occupied = np.tile(np.arange(norb) < np.array(nelec)[:, None], (len(holes), 1, 1))
    for row, (spin, k) in zip(occupied, holes, strict=True):
        row[spin, nelec[spin] - 1 - k] = False
    matrices = fock((orbitals.conj() * occupied[:, :, None]) @ orbitals.mT)
    diagonals = (orbitals.conj() * (matrices @ orbitals)).sum(axis=2).real
    moves: dict[int, list[Any]] = {0: [], 1: [], -1: []}  # The key is the change of nα.
    for levels, (a, k) in zip(diagonals, holes, strict=True):
        for b in (0, 1):
            gaps = levels[b, nelec[b] :] - levels[a, nelec[a] - 1 - k]
            moves[a - b] += [(gap, (a, b), k, particle) for particle, gap in enumerate(gaps)]
    return [
        solution.excited(*move[1:])
        for change, listed in moves.items()
        if (nelec[0] + change, nelec[1] - change) in allowed
        for move in sorted(listed)[:count]
    ]


def _canonical(orbitals: np.ndarray, fock: np.ndarray, occupied: np.ndarray) -> np.ndarray:
    """Diagonalise the Fock matrix among the occupied orbitals, and among the empty ones."""
    own = (orbitals.mT.conj() @ fock @ orbitals) * (occupied[..., None] == occupied[:, :, None])
    # Lifting the empty orbitals above all occupied ones keeps the two groups in their places.
    lift = 3 * np.abs(own).sum(axis=3).max(axis=(1, 2)) + np.finfo(float).tiny
    own += (lift[:, None, None] * ~occupied)[..., None] * np.eye(own.shape[-1])
    return orbitals @ np.linalg.eigh(own)[1]

"""The parts of a determinant's energy."""

from dataclasses import dataclass

import numpy as np

from ..determinants import Determinants
from ..determinants.sets import occupations
from ..hamiltonian.pairs import check_compatible
from ..integrals import Integrals
from ..runtime.checks import as_instance
from ..runtime.memory import require_memory

_ROWS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class EnergyParts:
    """⟨D|H|D⟩ = core + one_electron + coulomb + exchange, with an entry per determinant.

    Attributes
    ----------
    core
        The constant, a float.
    one_electron
        Σ h[i,i] over the occupied spin-orbitals.
    coulomb
        Σ (ii|jj) over their pairs i < j, so without self-interaction.
    exchange
        −Σ (ij|ji) over the pairs of equal spin.
    """

    core: float
    one_electron: np.ndarray
    coulomb: np.ndarray
    exchange: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The sum of the four parts."""
        return self.core + self.one_electron + self.coulomb + self.exchange


def energy_parts(ints: Integrals, dets: Determinants) -> EnergyParts:
    """The one-electron, Coulomb and exchange energy of each determinant.

    Antisymmetrized integrals do not tell the last two apart: only their sum has meaning then.
    """
    check_compatible(as_instance(ints, Integrals, "ints"), dets, "dets")
    require_memory(24 * len(dets), f"the energies of {len(dets):,} determinants", "use a slice")
    tables, norb = ints.tables, ints.norb
    single, paired = (part.real for part in tables.occupation_energies())
    exchange = np.zeros_like(paired)
    for own, table in zip((slice(norb), slice(norb, None)), tables.same, strict=True):
        exchange[own, own] = -table[tables.pair, tables.pair.T].real
    np.fill_diagonal(exchange, 0)
    parts = np.empty((3, len(dets)))
    for start in range(0, len(dets), _ROWS_AT_ONCE):
        some = dets[start : start + _ROWS_AT_ONCE]
        occupied = occupations(some) * 1.0
        fields = single, occupied @ (paired - exchange) / 2, occupied @ exchange / 2
        parts[:, start : start + len(some)] = [(occupied * field).sum(axis=1) for field in fields]
    return EnergyParts(ints.core, *parts)

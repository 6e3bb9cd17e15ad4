"""The parts of a determinant's energy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..determinants import Determinants, occupations
from ..hamiltonian import check_compatible
from ..integrals import Integrals
from ..runtime import as_instance, require_memory

_ROWS_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class EnergyParts:
    """The parts of ⟨D|H|D⟩ = core + one_electron + coulomb + exchange, for each determinant D.

    Attributes
    ----------
    core
        The constant energy, which is one float for all determinants.
    one_electron
        Σ h[i,i] over the occupied spin-orbitals.
    coulomb
        Σ (ii|jj) over the pairs i < j of occupied spin-orbitals, so without self-interaction.
    exchange
        −Σ (ij|ji) over those pairs that have equal spin.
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
    """Split the energy ⟨D|H|D⟩ of each determinant into one-electron, Coulomb and exchange parts.

    With antisymmetrized integrals, only the sum of the last two parts has a meaning.

    Parameters
    ----------
    ints
        The integrals of the Hamiltonian.
    dets
        The determinants.

    Returns
    -------
    EnergyParts
        The parts, each with an entry for every determinant, in the unit of the integrals.

    Raises
    ------
    InputError
        If `dets` and `ints` are not over the same orbitals.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> from gpuci import energy_parts, fci_space, hubbard
    >>> energy_parts(hubbard(2, u=4.0), fci_space(2, (1, 1))).coulomb.tolist()
    [4.0, 0.0, 0.0, 4.0]
    """
    check_compatible(as_instance(ints, Integrals, "ints"), dets, "dets")
    require_memory(24 * len(dets), f"the energies of {len(dets):,} determinants", "use a slice")
    single, paired = (part.real for part in ints.tables.occupation_energies())
    exchange = block_diag(*(-k.real for k in ints.tables.exchange_integrals()))
    np.fill_diagonal(exchange, 0)
    parts = np.empty((3, len(dets)))
    for start in range(0, len(dets), _ROWS_AT_ONCE):
        some = dets[start : start + _ROWS_AT_ONCE]
        occupied = occupations(some) * 1.0
        fields = single, occupied @ (paired - exchange) / 2, occupied @ exchange / 2
        parts[:, start : start + len(some)] = [(occupied * field).sum(axis=1) for field in fields]
    return EnergyParts(ints.core, *parts)

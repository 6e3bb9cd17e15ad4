"""The fixed facts of one selection, and the state that changes from round to round."""

from dataclasses import dataclass, replace

import numpy as np

from ..backends.heat_bath import HeatBath
from ..checkpoint.store import CheckpointStore
from ..determinants import Determinants
from ..hamiltonian import Hamiltonian
from ..hamiltonian.sectors import determinant_labels
from ..integrals import Integrals
from ..integrals.irreps import IRREP_BITS
from .result import SelectedResult
from .room import workspace

FINEST_RUNG = 1e-10  # The threshold falls from here straight to zero.


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """The checked options of `select`.

    Attributes
    ----------
    kept
        The caller's determinants, which stay in the space.
    parities
        A label per orbital, whose XOR tells sectors apart. With an irrep, its lowest
        IRREP_BITS bits are those of the orbital's irrep.
    irrep
        What those bits must come to; 0 if they are not in use.
    cap
        The most determinants; may be infinite.
    dimension
        That of the full space.
    baseline
        The `cap_needed` before the first round.
    """

    ints: Integrals
    schedule: tuple[float, ...]
    nroots: int
    kept: Determinants
    cap: float
    dimension: int
    spin_complete: bool
    spin: float | None
    irrep: int
    search: bool
    tol: float
    max_memory: float | None
    parities: np.ndarray
    backend: str
    heat_bath: HeatBath
    baseline: int
    store: CheckpointStore | None = None

    def workspace(self, dets: Determinants) -> int:
        """Bytes for screening from `dets`."""
        return workspace(dets, self.max_memory, "selecting", share=1)

    def labels(self, dets: Determinants) -> np.ndarray:
        return determinant_labels(dets, self.parities)

    def has_irrep(self, dets: Determinants) -> np.ndarray:
        return self.labels(dets) % (1 << IRREP_BITS) == self.irrep

    def diagonal(self, dets: Determinants) -> np.ndarray:
        return Hamiltonian(self.ints, dets, backend=self.backend).diagonal()

    def completed(self, dets: Determinants) -> Determinants:
        """`dets`, followed by their missing spin partners if those are wanted."""
        return dets.spin_complete() if self.spin_complete and len(dets) else dets


@dataclass(frozen=True, eq=False)
class Branch:
    """The states that are followed in one symmetry sector: the lowest few, in a space of theirs.

    Attributes
    ----------
    label
        The sector.
    energies
        Ascending, with the core energy.
    """

    label: int
    determinants: Determinants
    energies: np.ndarray
    vectors: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """Each determinant's largest |coefficient|."""
        return np.abs(self.vectors).max(axis=0)

    def lowest(self, count: int) -> "Branch":
        return replace(self, energies=self.energies[:count], vectors=self.vectors[:count])


@dataclass(frozen=True, eq=False)
class State:
    """All that the next round needs besides the plan.

    Attributes
    ----------
    threshold
        That of the last round.
    stages
        The results at the thresholds of the schedule that are finished.
    judged_size
        The number of determinants after the states were last compared.
    decided
        Whether the search for lower states is over.
    """

    branches: tuple[Branch, ...]
    threshold: float
    stages: tuple[SelectedResult, ...] = ()
    judged_size: int = 0
    decided: bool = False
    finished: bool = False

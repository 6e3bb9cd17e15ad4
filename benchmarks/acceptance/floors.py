"""The least work in each job, from which the measured rates give the least time."""

from dataclasses import dataclass

import numpy as np

import gpuci
from gpuci.backends.links import Parents
from gpuci.determinants import ProductSpace
from gpuci.integrals.tables import pair_index

ENTRY_BYTES = 12  # A float64 value and an int32 column.


@dataclass(frozen=True)
class Work:
    """Bytes that must be read or written once, and floating-point operations."""

    nbytes: float = 0
    flops: float = 0

    def seconds(self, machine: dict[str, float]) -> float:
        return max(self.nbytes / machine["bandwidth"], self.flops / machine["dgemm_rate"])


def product_work(ints: gpuci.Integrals, space: ProductSpace) -> Work:
    """One H·v without symmetry: a multiply-add for each pair of determinants that can couple."""
    singles, within_two = _couplings(space)
    return Work(16 * len(space), 2 * len(space) * (singles**2 + 2 * within_two))


def density_work(space: ProductSpace) -> Work:
    """The 2-RDM of one state, which needs each coupled pair of determinants in one order only."""
    singles, within_two = _couplings(space)
    return Work(8 * len(space), len(space) * (singles**2 + 2 * within_two))


def _couplings(space: ProductSpace) -> tuple[float, float]:
    """The mean number of strings within one and within two replacements of a string."""
    strings, electrons = space.alpha_strings, space.nelec[0]
    assert np.array_equal(strings, space.beta_strings)
    links = Parents.of(strings, space.norb, electrons).links(pair_index(space.norb, True))[0]
    sample = strings[:: max(1, len(strings) // 500), 0]
    within_two = np.bitwise_count(sample[:, None] ^ strings[:, 0]) <= 4
    return len(links) / len(strings) - electrons + 1, within_two.sum(axis=1).mean()

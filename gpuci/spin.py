"""Total spin."""

import numpy as np

from .tables import Tables, empty_table


def spin_square_tables(norb: int) -> Tables:
    """S² − Sz² − N/2 = −Σ E^α_pq E^β_qp."""
    zero, mixed = (empty_table(norb, False, float) for _ in range(2))
    pairs = np.arange(norb * norb)
    mixed[pairs, pairs.reshape(norb, norb).T.ravel()] = -1
    h = np.zeros((norb, norb))
    return Tables((h, h), (zero, zero), mixed, False)

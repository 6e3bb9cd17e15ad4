"""Files that are well formed, but whose integrals cannot be the ones that were meant."""

import numpy as np

from ...errors import InputError
from ...integrals import Tables
from .assembly import REPEAT_TOLERANCE


def check_kramers_partners(tables: Tables) -> None:
    densities = tables.pair.diagonal()
    coulomb = tables.mixed[np.ix_(densities, densities)]
    if len(missing := np.argwhere(coulomb == 0)) and coulomb.diagonal().all():
        p, q = missing[0] + 1
        raise InputError(
            f"this one-column DIRAC file lacks integrals between Kramers partners, such as "
            f"({p} {p}|{q} {q}), and does not say which spinors are partners; export it again with "
            "all integrals, for example without point-group symmetry"
        )


def check_notation(tables: Tables, notes: list[str]) -> None:
    """Physicists' ⟨pq|rs⟩ puts the Coulomb integrals where (pq|pq) belongs."""
    p, q = np.tril_indices(tables.norb, -1)
    pair, table = tables.pair, tables.mixed
    if not len(p) or tables.dtype.kind == "c":
        return
    pair_hopping = table[pair[p, q], pair[p, q]]
    if tables.packed:
        coulomb = table[pair[p, p], pair[q, q]]
        if (coulomb > 0).all() and (pair_hopping > coulomb).all():
            notes.append(
                "every exchange integral exceeds its Coulomb integral, which no orbitals allow; "
                "is the file in physicists' notation? It was read as chemists' (pq|rs)"
            )
    elif (pair_hopping - REPEAT_TOLERANCE > np.abs(table[pair[p, q], pair[q, p]])).any() and all(
        np.allclose(slab, slab.swapaxes(0, 2), rtol=0, atol=REPEAT_TOLERANCE)
        for slab in table.reshape((tables.norb,) * 4)
    ):
        raise InputError(
            "the integrals have the symmetry of physicists' notation <pq|rs>, but an FCIDUMP holds "
            "chemists' (pq|rs); exchange the second and third index of the two-electron lines"
        )

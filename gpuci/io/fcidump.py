"""Reading FCIDUMP files."""

import re

import numpy as np

from ..errors import InputError
from ..integrals import Integrals, trusted_integrals
from ..tables import Tables, empty_table, pair_index
from .source import FilePath, as_path


def read_fcidump(
    path: FilePath,
    *,
    nelec: tuple[int, int] | None = None,
    norb: int | None = None,
    spinors: bool | None = None,
) -> Integrals:
    """Read restricted real integrals."""
    try:
        with open(as_path(path)) as stream:
            header, body = re.split(r"&END|/", stream.read(), maxsplit=1)
        rows = np.loadtxt(body.splitlines(), ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    keys = {
        key: [int(x) for x in re.findall(r"-?\d+", text)]
        for key, text in re.findall(r"(\w+)\s*=([-\d,\s]*)", header)
    }
    norb, total, ms2 = keys["NORB"][0], keys["NELEC"][0], keys.get("MS2", [0])[0]
    value, (p, q, r, s) = rows[:, 0], rows[:, 1:].T.astype(int) - 1
    h1, table, pair = np.zeros((norb, norb)), empty_table(norb, True, float), pair_index(norb, True)
    one, two = (q >= 0) & (r < 0), r >= 0
    h1[np.maximum(p, q)[one], np.minimum(p, q)[one]] = value[one]
    h1 += np.tril(h1, -1).T
    pq, rs = pair[p[two], q[two]], pair[r[two], s[two]]
    table[np.maximum(pq, rs), np.minimum(pq, rs)] = value[two]
    table += np.tril(table, -1).T
    return trusted_integrals(
        Tables((h1, h1), (table, table), table, True),
        core=float(value[p < 0].sum()),
        nelec=nelec or ((total + ms2) // 2, (total - ms2) // 2),
        orbsym=keys.get("ORBSYM"),
        spinors=bool(spinors),
    )

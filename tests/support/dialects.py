"""FCIDUMP text in each dialect, spelled from known arrays without gpuci's writer."""

import itertools

import numpy as np

from support.problems import random_arrays

NORB, CORE = 3, 1.25
SEPARATOR = "0.0 0 0 0 0"


def arrays(kind, norb=NORB, seed=0):
    """(h1, eri) in the shapes that gpuci.Integrals returns."""
    h1, eri = random_arrays(norb, kind, np.random.default_rng(seed))
    return (np.array(h1), np.array(eri)) if kind == "unrestricted" else (h1[0], eri[0])


def real(value):
    return repr(float(np.real(value)))


def columns(value):
    return f"{real(value)} {real(np.imag(value))}"


def brackets(value):
    return f"( {real(value)}, {real(np.imag(value))})"


def everything(*indices):
    return True


def eighth(p, q, r=0, s=0):
    return p >= q and r >= s and (p, q) >= (r, s)


def within_pairs(p, q, r=0, s=0):
    return p >= q and r >= s


def quarter(p, q, r=None, s=None):
    if r is None:
        return p >= q
    return (p, q, r, s) >= max((r, s, p, q), (q, p, s, r), (s, r, q, p))


def lines(array, keep=eighth, number=real, first=lambda p: p + 1, second=lambda p: p + 1):
    """The non-zero entries that `keep` accepts; `first` and `second` number each pair."""
    found = []
    for indices in itertools.product(range(len(array)), repeat=array.ndim):
        if array[indices] and keep(*indices):
            labels = [*map(first, indices[:2]), *map(second, indices[2:]), 0, 0][:4]
            found.append(" ".join([number(array[indices]), *map(str, labels)]))
    return found


def text(body, keys="NELEC=2,MS2=0,", norb=NORB):
    return "\n".join([f" &FCI NORB={norb},{keys}", " &END", *body, ""])


def one_block(h1, eri, keep=eighth, number=real):
    return [*lines(eri, keep, number), *lines(h1, keep, number), f"{number(CORE)} 0 0 0 0"]


def plain(keys="NELEC=2,MS2=0,\n ORBSYM=1,1,1,\n ISYM=1,"):
    return text(one_block(*arrays("restricted")), keys)


def blocks(h1, eri):
    parts = lines(eri[0]), lines(eri[2]), lines(eri[1], within_pairs), lines(h1[0]), lines(h1[1])
    return [line for part in parts for line in (*part, SEPARATOR)] + [f"{CORE} 0 0 0 0"]


def by_index(h1, eri, alpha, beta, beta_first=False):
    """Unrestricted lines in which the index tells the spin."""
    mixed = lines(eri[1], within_pairs, real, alpha, beta)
    if beta_first:
        mixed = lines(eri[1].transpose(2, 3, 0, 1), within_pairs, real, beta, alpha)
    return [
        *lines(eri[0], eighth, real, alpha, alpha),
        *mixed,
        *lines(eri[2], eighth, real, beta, beta),
        *lines(h1[0], first=alpha),
        *lines(h1[1], first=beta),
        f"{CORE} 0 0 0 0",
    ]


def interleaved(h1, eri, beta_first=False):
    return by_index(h1, eri, lambda p: 2 * p + 1, lambda p: 2 * p + 2, beta_first)


def stacked(h1, eri):
    return by_index(h1, eri, lambda p: p + 1, lambda p: p + 1 + NORB)


def conserving(labels, modulus=1000):
    """Real integrals of complex orbitals whose labels are conserved."""
    h1, eri = arrays("fourfold", len(labels))
    change = np.subtract.outer(labels, labels)
    return h1 * (change == 0), eri * (np.add.outer(change, change) % modulus == 0)

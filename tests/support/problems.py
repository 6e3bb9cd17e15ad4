"""Seeded random integrals and determinant lists."""

import itertools

import numpy as np

import gpuci
from gpuci.integrals import Tables
from gpuci.integrals.integrals import trusted_integrals
from gpuci.integrals.tables import empty_table, pair_index
from support.oracles import SpinOrbitalIntegrals

KINDS = ("restricted", "unrestricted", "fourfold", "complex", "spinor")


def random_arrays(norb, kind, rng):
    """((hα, hβ), (αα, αβ, ββ)) with the symmetry of `kind`."""

    def draw(*shape):
        real = rng.normal(size=shape)
        return real + 1j * rng.normal(size=shape) if kind in ("complex", "spinor") else real

    def one():
        h = draw(norb, norb)
        return (h + h.conj().T) / 2

    def two(same_spin):
        g = draw(norb, norb, norb, norb) / 8
        g = g + g.transpose(1, 0, 3, 2).conj()
        if kind in ("restricted", "unrestricted"):
            g = g + g.transpose(1, 0, 2, 3)
        return g + g.transpose(2, 3, 0, 1) if same_spin else g

    if kind == "unrestricted":
        return (one(), one()), (two(True), two(False), two(True))
    return (one(),) * 2, (two(True),) * 3


def random_integrals(norb, nelec, kind="restricted", seed=0):
    """(gpuci.Integrals, the same numbers for the oracles). Spinors need nelec = (n, 0)."""
    h1, eri = random_arrays(norb, kind, np.random.default_rng(seed))
    ints = gpuci.Integrals(
        *((h1, eri) if kind == "unrestricted" else (h1[0], eri[0])),
        core=0.75,
        nelec=nelec,
        spinors=kind == "spinor",
        symmetry=4 if kind == "fourfold" else None,
    )
    return ints, SpinOrbitalIntegrals(norb, h1, eri, ints.core, tuple(range(norb)))


def embedded_integrals(norb, orbitals, nelec, seed=0):
    """Restricted integrals, random on `orbitals` and zero elsewhere, with no norb⁴ array."""
    h1, eri = random_arrays(len(orbitals), "restricted", np.random.default_rng(seed))
    h, table = np.zeros((norb, norb)), empty_table(norb, True, float)
    h[np.ix_(orbitals, orbitals)] = h1[0]
    pairs = pair_index(norb, True)[np.ix_(orbitals, orbitals)]
    table[pairs[:, :, None, None], pairs] = eri[0]
    ints = trusted_integrals(Tables((h, h), (table, table), table, True), core=0.75, nelec=nelec)
    return ints, SpinOrbitalIntegrals(norb, h1, eri, ints.core, tuple(orbitals))


def random_list(norb, nelec, count, seed=0, orbitals=None):
    """At most `count` distinct determinants over `orbitals`, shuffled."""
    alpha, beta = (
        [
            sum(1 << p for p in chosen)
            for chosen in itertools.combinations(orbitals or range(norb), n)
        ]
        for n in nelec
    )
    total = len(alpha) * len(beta)
    picks = np.random.default_rng(seed).choice(total, min(count, total), replace=False)
    return gpuci.Determinants(
        [alpha[i // len(beta)] for i in picks], [beta[i % len(beta)] for i in picks], norb
    )


def chain(hoppings, levels, u, nelec):
    """A Hubbard chain with these bonds and site energies."""
    h1 = np.diag(levels) - np.diag(hoppings, 1) - np.diag(hoppings, -1)
    eri = np.zeros((len(levels),) * 4)
    np.einsum("pppp->p", eri)[:] = u
    return gpuci.Integrals(h1, eri, nelec=nelec)

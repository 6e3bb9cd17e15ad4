"""A small job, and the means to stop it and to compare what comes of it."""

import itertools

import numpy as np

import gpuci
from support.commands import N2


def small_hamiltonian():
    ints = gpuci.read_fcidump(N2).active_space(frozen=3)
    return gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec), backend="native")


class Stopped(Exception):
    pass


def stop_after(count):
    calls = itertools.count(1)

    def callback(_):
        if next(calls) == count:
            raise Stopped

    return callback


def assert_same(result, expected):
    for name in ("energies", "vectors", "spin_square", "residuals", "converged", "iterations"):
        assert np.array_equal(getattr(result, name), getattr(expected, name)), name
    assert result.notes == expected.notes
    assert np.array_equal(result.determinants.alpha, expected.determinants.alpha)
    assert np.array_equal(result.determinants.beta, expected.determinants.beta)

"""Every backend against the oracles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import oracles
from support.problems import KINDS, embedded_integrals, random_integrals, random_list

import gpuci


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=0, atol=1e-12)


def assert_all_forms_equal(ints, dets, expected, backend):
    H = gpuci.Hamiltonian(ints, dets, backend=backend)
    assert_close(H.to_dense(), expected)
    assert_close(H.diagonal(), expected.diagonal().real)
    matrix = H.to_csr()
    assert_close(matrix.toarray(), expected)
    assert matrix.data.all()
    assert all((np.diff(row) > 0).all() for row in np.split(matrix.indices, matrix.indptr[1:-1]))
    block = np.random.default_rng(1).normal(size=(len(dets), 3))
    assert_close(H @ block, expected @ block)
    vector = block[:, 0] + 1j * block[:, 1]
    assert_close(H @ vector, expected @ vector)


@pytest.mark.parametrize("kind", KINDS)
def test_both_oracles(backend, kind):
    norb, nelec = (7, (4, 0)) if kind == "spinor" else (5, (3, 2))
    ints, raw = random_integrals(norb, nelec, kind)
    dets = random_list(norb, nelec, 20)
    expected = oracles.by_permutations(raw, dets, dets)
    assert_close(oracles.by_operators(raw, dets, dets), expected)
    assert_all_forms_equal(ints, dets, expected, backend)


@pytest.mark.parametrize(
    ("nelec", "count"),
    [
        *[((3, 0), 20), ((0, 3), 20), ((0, 0), 1), ((6, 6), 1), ((6, 1), 6), ((1, 1), 36)],
        *[((2, 2), count) for count in (0, 1, 31, 32, 33, 65)],
    ],
)
def test_edges(backend, nelec, count):
    ints, raw = random_integrals(6, nelec)
    dets = random_list(6, nelec, count)
    assert_all_forms_equal(ints, dets, oracles.by_operators(raw, dets, dets), backend)


@pytest.mark.parametrize("norb", [63, 64, 65, 129])
def test_word_boundaries(backend, norb):
    orbitals = sorted({p for p in (0, 31, 32, 62, 63, 64, 127, 128) if p < norb} | {norb - 2})
    ints, raw = embedded_integrals(norb, orbitals, (3, 2))
    near = gpuci.excitation_space(random_list(norb, (3, 2), 1, orbitals=orbitals), level=0)
    pool = random_list(norb, (3, 2), 10**4, orbitals=orbitals)
    level = gpuci.excitations(near, pool, backend="numpy").level[0]
    dets = pool[np.concatenate([np.flatnonzero(level == k)[:12] for k in range(3)])]
    expected = oracles.by_permutations(raw, dets, dets)
    assert_close(oracles.by_operators(raw, dets, dets), expected)
    assert_all_forms_equal(ints, dets, expected, backend)
    assert_excitations(pool[:25], dets, backend)


@given(st.integers(1, 6), st.sampled_from(KINDS), st.integers(0, 2**16), st.data())
def test_random_problems(backend, norb, kind, seed, data):
    electrons = st.integers(0, norb)
    nelec = (data.draw(electrons), 0 if kind == "spinor" else data.draw(electrons))
    ints, raw = random_integrals(norb, nelec, kind, seed)
    bra, ket = random_list(norb, nelec, 25, seed), random_list(norb, nelec, 9, seed + 1)
    assert_all_forms_equal(ints, bra, oracles.by_operators(raw, bra, bra), backend)
    block = gpuci.matrix_elements(ints, bra, ket, backend=backend)
    assert_close(block, oracles.by_operators(raw, bra, ket))


def assert_excitations(bra, ket, backend):
    pairs = gpuci.excitations(bra, ket, backend=backend)
    left, right = oracles.spin_orbitals(bra), oracles.spin_orbitals(ket)
    expected = [[oracles.level_and_phase(a, b) for b in right] for a in left]
    expected = np.reshape(expected, (len(bra), len(ket), 2))
    assert (pairs.level.dtype, pairs.phase.dtype) == (np.int16, np.int8)
    assert_array_equal(pairs.level, expected[..., 0])
    assert_array_equal(pairs.phase, expected[..., 1])


@pytest.mark.parametrize(
    ("bra_electrons", "ket_electrons", "count"),
    [((5, 4), (5, 4), 70), ((5, 4), (3, 6), 33), ((4, 0), (4, 0), 31), ((2, 2), (2, 2), 0)],
)
def test_levels_and_phases_at_any_level(backend, bra_electrons, ket_electrons, count):
    bra, ket = random_list(10, bra_electrons, 35), random_list(10, ket_electrons, count, seed=1)
    assert_excitations(bra, ket, backend)

"""Density matrices against operators applied one by one, and against PySCF."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support.oracles import apply_operators, spin_orbitals
from support.problems import KINDS, random_integrals, random_list
from support.states import random_product, random_vector
from threadpoolctl import threadpool_limits

import gpuci


def by_operators(bra_dets, bra, dets, vector, orbitals=None):
    """(dm1, dm2) by spin over `orbitals`, applying each operator string to each ket."""
    orbitals = list(orbitals or range(dets.norb))
    n, rows = len(orbitals), dict(zip(spin_orbitals(bra_dets), np.conj(bra), strict=True))
    place = {s * dets.norb + p: s * n + i for s in (0, 1) for i, p in enumerate(orbitals)}
    one, two = np.zeros((2 * n,) * 2, complex), np.zeros((2 * n,) * 4, complex)
    for state, weight in zip(spin_orbitals(dets), vector, strict=True):
        for q, p in itertools.product(state, place):
            sign, result = apply_operators(state, [q], [p])
            one[place[q], place[p]] += sign * weight * rows.get(result, 0)
        for q, s in itertools.permutations(state, 2):
            free = [p for p in place if p not in state or p in (q, s)]
            for p, r in itertools.permutations(free, 2):
                sign, result = apply_operators(state, [q, s], [r, p])
                if result in rows:
                    two[place[p], place[q], place[r], place[s]] += sign * weight * rows[result]
    a, b = slice(n), slice(n, None)
    return np.array([one[a, a], one[b, b]]), np.array(
        [two[a, a, a, a], two[a, a, b, b], two[b, b, b, b]]
    )


def check(backend, dets, vector, bra_dets=None, bra=None):
    options = {"bra": bra, "bra_dets": bra_dets, "backend": backend}
    left = dets if bra_dets is None else bra_dets, vector if bra is None else bra
    one, two = by_operators(*left, dets, vector)
    dm1, dm2 = gpuci.rdm12(dets, vector, by_spin=True, **options)
    assert dm1.dtype == dm2.dtype == np.result_type(left[1], vector)
    assert_allclose(dm1, one, atol=1e-13)
    assert_allclose(dm2, two, atol=1e-13)
    assert_allclose(gpuci.rdm1(dets, vector, **options), one.sum(0), atol=1e-13)


@pytest.mark.parametrize("make", [random_list, random_product])
@given(st.data())
def test_any_two_states_match_the_operators(backend, make, data):
    norb = data.draw(st.integers(1, 6))
    nelec = data.draw(st.tuples(*[st.integers(0, min(norb, 3))] * 2))
    seed, form = data.draw(st.integers(0, 999)), data.draw(st.integers(0, 2))
    dets = make(norb, nelec, data.draw(st.sampled_from([36, 12, 1])), seed)
    vector = random_vector(len(dets), seed, data.draw(st.booleans()))
    bra_dets = make(norb, nelec, 25, seed + 1) if form == 2 else dets
    bra = random_vector(len(bra_dets), seed + 1, data.draw(st.booleans()))
    check(backend, dets, vector, *[(), (None, bra), (bra_dets, bra)][form])


@pytest.mark.parametrize("make", [random_list, random_product])
@pytest.mark.parametrize("is_complex", [False, True])
def test_one_state_and_transitions_between_spaces(backend, make, is_complex):
    dets, other = make(6, (3, 2), 64, 1), make(6, (3, 2), 49, 2)
    vector = random_vector(len(dets), 1, is_complex)
    check(backend, dets, vector)
    check(backend, dets, vector, other, random_vector(len(other), 2, is_complex))


def test_a_list_against_a_product_space(backend):
    space, dets = gpuci.fci_space(4, (2, 2)), random_list(4, (2, 2), 9)
    check(backend, space, random_vector(36), dets, random_vector(9))
    check(backend, dets, random_vector(9), space, random_vector(36))


@pytest.mark.parametrize(("norb", "nelec"), [(7, (3, 3)), (7, (4, 2)), (6, (5, 1))])
def test_full_spaces_match_pyscf(backend, norb, nelec):
    fci = pytest.importorskip("pyscf.fci").direct_spin1
    dets = gpuci.fci_space(norb, nelec)
    ket, bra = (random_vector(len(dets), s).reshape(len(dets.alpha_strings), -1) for s in (0, 1))
    aa, ab, ba, bb = fci.trans_rdm12s(bra, ket, norb, nelec)[1]
    for options, (one, two) in [
        ({}, fci.make_rdm12(ket, norb, nelec)),
        ({"by_spin": True}, fci.make_rdm12s(ket, norb, nelec)),
        ({"bra": bra}, fci.trans_rdm12(bra, ket, norb, nelec)),
        ({"bra": bra, "by_spin": True}, (fci.trans_rdm1s(bra, ket, norb, nelec), (aa, ab, bb))),
    ]:
        dm1, dm2 = gpuci.rdm12(dets, ket, backend=backend, **options)
        assert_allclose(dm1, one, atol=1e-13)
        assert_allclose(dm2, two, atol=1e-13)
    assert_allclose(dm2[1].transpose(2, 3, 0, 1), ba, atol=1e-13)
    assert "_lists" not in vars(dets)


@pytest.mark.parametrize("sign", [1, -1])
def test_vectors_with_spin_flip_symmetry(backend, sign):
    matrix = random_vector(100).reshape(10, 10)
    check(backend, gpuci.fci_space(5, (2, 2)), (matrix + sign * matrix.T).ravel())
    almost = matrix + sign * matrix.T
    almost[3, 4] += 0.1
    check(backend, gpuci.fci_space(5, (2, 2)), almost.ravel())


@pytest.mark.parametrize("kind", KINDS)
def test_the_densities_give_the_energy(backend, kind):
    nelec = (4, 0) if kind == "spinor" else (3, 2)
    ints, raw = random_integrals(7, nelec, kind)
    dets = random_list(7, nelec, 200)
    vector = random_vector(len(dets), is_complex=True)
    dm1, dm2 = gpuci.rdm12(dets, vector, by_spin=True, backend=backend)
    energy = ints.core + np.einsum("spq,sqp", raw.h1, dm1)
    energy += np.einsum("x,xpqrs,xpqrs", [0.5, 1, 0.5], raw.eri, dm2)
    matrix = gpuci.matrix_elements(ints, dets, dets, backend="numpy")
    assert_allclose(energy, np.vdot(vector, matrix @ vector), atol=1e-12)


@pytest.mark.parametrize("make", [random_list, random_product])
def test_strings_of_several_words(backend, make):
    orbitals = [0, 31, 63, 64, 127, 128, 199]
    dets = make(200, (3, 2), 36, orbitals=orbitals)
    vector = random_vector(len(dets))
    dm1 = gpuci.rdm1(dets, vector, by_spin=True, backend=backend)
    expected = by_operators(dets, vector, dets, vector, orbitals)[0]
    assert_allclose(dm1[np.ix_([0, 1], orbitals, orbitals)], expected, atol=1e-13)

    orbitals = [0, 31, 32, 63, 64]
    dets = make(65, (2, 2), 16, orbitals=orbitals)
    vector = random_vector(len(dets))
    aa, ab, bb = by_operators(dets, vector, dets, vector, orbitals)[1]
    dm2 = gpuci.rdm12(dets, vector, backend=backend)[1]
    block = dm2[np.ix_(*[orbitals] * 4)]
    assert_allclose(block, aa + bb + ab + ab.transpose(2, 3, 0, 1), atol=1e-13)
    assert np.count_nonzero(dm2) == np.count_nonzero(block)


@pytest.mark.parametrize("scales", [(1e-200, 1e200), (1e-30, 1e-30), (3e7, 1e40), (0, 1)])
def test_vectors_need_not_be_normalised(backend, scales):
    dets = random_list(5, (2, 2), 30)
    bra, ket = random_vector(30, 1), random_vector(30, 2)
    factor = scales[0] * scales[1]
    dm2 = gpuci.rdm12(dets, ket * scales[1], bra=bra * scales[0], by_spin=True, backend=backend)[1]
    assert_allclose(dm2, factor * by_operators(dets, bra, dets, ket)[1], atol=1e-13 * factor)


@pytest.mark.parametrize("shape", [(1100, 3), (3, 1100), (70, 130)])
def test_wide_product_spaces_equal_their_lists(backend, shape):
    alpha, beta = (random_list(13, (5, 0), count, count).alpha for count in shape)
    space = gpuci.product_space(alpha, beta, 13)
    ket = random_vector(len(space))
    for bra in (None, random_vector(len(space), 1)):
        expected = gpuci.rdm12(space[:], ket, bra=bra, by_spin=True, backend="native")
        found = gpuci.rdm12(space, ket, bra=bra, by_spin=True, backend=backend)
        for own, other in zip(found, expected, strict=True):
            assert_allclose(own, other, atol=1e-13)


@pytest.mark.parametrize("make", [random_list, random_product])
def test_threads_change_no_bit(make, monkeypatch):
    dets = make(10, (4, 3), 5000)
    vector = random_vector(len(dets))
    results = []
    for threads, private_bytes in [(1, 1 << 30), (3, 1 << 30), (3, 0)]:
        monkeypatch.setattr("gpuci.backends.native.density.PRIVATE_BYTES", private_bytes)
        with threadpool_limits(threads, "openmp"):
            results.append(gpuci.rdm12(dets, vector, backend="native")[1])
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])
    assert_allclose(results[0], gpuci.rdm12(dets, vector, backend="numpy")[1], atol=1e-13)


@pytest.mark.parametrize("make", [random_list, random_product])
def test_large_groups_that_are_indexed_instead_of_scanned(make, monkeypatch):
    monkeypatch.setattr("gpuci.backends.native.coupling.SCAN_FACTOR", 0.0)
    dets, other = make(6, (3, 3), 100, 1), make(6, (3, 3), 100, 2)
    check("native", dets, random_vector(len(dets)))
    check("native", dets, random_vector(len(dets)), other, random_vector(len(other), 1))


def test_empty_lists_and_other_electron_counts_give_zeros(backend):
    dets, other = gpuci.fci_space(3, (2, 1)), gpuci.fci_space(3, (1, 2))
    for dm1, dm2 in (
        gpuci.rdm12(dets[:0], [], backend=backend),
        gpuci.rdm12(dets, np.ones(9), bra=np.ones(9), bra_dets=other, backend=backend),
    ):
        assert_array_equal(dm1, np.zeros((3, 3)))
        assert_array_equal(dm2, np.zeros((3,) * 4))


def test_natural_orbitals_diagonalise_the_density():
    ints, _ = random_integrals(4, (2, 1), "complex")
    dets = gpuci.fci_space(4, (2, 1))

    def ground_density(ints):
        vector = np.linalg.eigh(gpuci.matrix_elements(ints, dets, dets))[1][:, 0]
        return gpuci.rdm1(dets, vector, by_spin=True)

    occupations, orbitals = gpuci.natural_orbitals(ground_density(ints).sum(0))
    assert occupations.sum() == pytest.approx(3)
    assert (np.diff(occupations) < 0).all()
    assert_allclose(
        ground_density(ints.transform(orbitals)).sum(0), np.diag(occupations), atol=1e-11
    )
    assert_allclose(gpuci.natural_orbitals(ground_density(ints))[0].sum(1), [2, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: gpuci.rdm12(d, np.ones(8)), r"shape \(8,\).*\(9,\) or \(3, 3\)"),
        (lambda d: gpuci.rdm12(d, np.ones((2, 9))), r"result.vectors\[0\]"),
        (lambda d: gpuci.rdm1(np.ones(9), d), "dets must be"),
        (lambda d: gpuci.rdm1(d, [np.nan] * 9), "NaN"),
        (lambda d: gpuci.rdm1(d, [1e200] * 9), "overflows"),
        (lambda d: gpuci.rdm1(d, np.ones(9), bra_dets=d), "pass bra="),
        (lambda d: gpuci.rdm1(d, np.ones(9), bra=[1], bra_dets=random_list(4, (1, 1), 1)), "has 4"),
        (lambda d: gpuci.rdm12(gpuci.Determinants([1], [1], 256), [1]), "limit of 255"),
        (lambda d: gpuci.natural_orbitals([[1, 1], [0, 1]]), "not Hermitian"),
        (lambda d: gpuci.natural_orbitals([1, 1]), "shape"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(gpuci.InputError, match=message):
        call(gpuci.fci_space(3, (1, 1)))

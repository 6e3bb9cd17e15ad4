"""Operators between lists and between states, against the oracles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support.oracles import SpinOrbitalIntegrals, by_operators, by_permutations, spin_orbitals
from support.problems import KINDS, random_integrals, random_list
from support.states import random_array, random_product, random_vector

import gpuci

FORMS = ("one-electron", "one-electron by spin", "two-electron", "two-electron by spin")


def random_operator(norb, form, is_complex, seed=0):
    """An operator with no symmetry at all, and its numbers for the oracles."""
    h1 = random_array((2, norb, norb), seed, is_complex)
    eri = random_array((3, *[norb] * 4), seed + 1, is_complex) * form.startswith("two")
    given = [h1, eri] if form.endswith("spin") else [h1[0], eri[0]]
    if not form.endswith("spin"):
        h1, eri = h1[[0, 0]], eri[[0, 0, 0]]
        # One table stands for both orders of unlike spins.
        eri[1] = (eri[0] + eri[0].transpose(2, 3, 0, 1)) / 2
    operator = gpuci.Operator(*given[: 1 + form.startswith("two")], core=0.3)
    return operator, SpinOrbitalIntegrals(norb, tuple(h1), tuple(eri), 0.3, tuple(range(norb)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_blocks_between_two_lists(backend, form, is_complex):
    operator, raw = random_operator(5, form, is_complex)
    bra, ket = random_list(5, (2, 2), 23, 1), random_list(5, (2, 2), 34, 2)
    expected = by_operators(raw, bra, ket)
    assert_allclose(by_permutations(raw, bra[:5], ket[:5]), expected[:5, :5], atol=1e-12)
    assert_allclose(
        gpuci.matrix_elements(operator, bra, ket, backend=backend), expected, atol=1e-12
    )
    sparse = gpuci.sparse_elements(operator, bra, ket, backend=backend)
    assert_allclose(sparse.toarray(), expected, atol=1e-12)
    assert sparse.nnz == np.count_nonzero(expected)
    kept = (np.abs(expected) > 1) | (gpuci.excitations(bra, ket).level == 0)
    sparse = gpuci.sparse_elements(operator, bra, ket, threshold=1, backend=backend)
    assert_allclose(sparse.toarray(), expected * kept, atol=1e-12)


@pytest.mark.parametrize("form", FORMS[::2])
def test_a_single_term_acts_in_one_direction(backend, form):
    h1, eri = np.zeros((4, 4)), np.zeros((4,) * 4)
    h1[3, 0], eri[2, 0, 3, 1] = 1, form.startswith("two")
    operator, dets = gpuci.Operator(h1, eri), gpuci.fci_space(4, (2, 1))
    mixed = (eri + eri.transpose(2, 3, 0, 1)) / 2
    raw = SpinOrbitalIntegrals(4, (h1, h1), (eri, mixed, eri), 0, range(4))
    expected = by_operators(raw, dets, dets)
    assert_array_equal(
        gpuci.sparse_elements(operator, dets, dets, backend=backend).toarray(), expected
    )
    vector = random_vector(len(dets))
    value = gpuci.expectation(operator, dets, vector, backend=backend)
    assert value == pytest.approx(vector @ expected @ vector, abs=1e-13)


@pytest.mark.parametrize("form", FORMS)
@given(flags=st.tuples(*[st.booleans()] * 6), seed=st.integers(0, 99))
def test_values_between_any_two_states(backend, form, flags, seed):
    operator, raw = random_operator(4, form, flags[0], seed)
    dets, other = ((random_list, random_product)[flags[i]](4, (2, 1), 9, seed + i) for i in (1, 2))
    other = other if flags[3] else dets
    ket, bra = random_vector(len(dets), seed, flags[4]), random_vector(len(other), 100, flags[5])
    value = gpuci.expectation(operator, dets, ket, bra=bra, bra_dets=other, backend=backend)
    expected = np.vdot(bra, by_operators(raw, other, dets) @ ket).item()
    assert value == pytest.approx(expected, abs=1e-12)
    assert type(value) is type(expected)

    coefficients = dict(zip(spin_orbitals(dets), ket, strict=True))
    expected = np.vdot(bra, [coefficients.get(state, 0) for state in spin_orbitals(other)])
    assert gpuci.overlap(other, bra, dets, ket) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("make", [random_list, random_product])
def test_the_energy_is_a_real_number(backend, kind, make):
    nelec = (3, 0) if kind == "spinor" else (2, 2)
    ints, raw = random_integrals(5, nelec, kind)
    dets = make(5, nelec, 36)
    vector = 2 * random_vector(len(dets), is_complex=True)
    value = gpuci.expectation(ints, dets, vector, backend=backend)
    assert isinstance(value, float)
    assert value == pytest.approx(
        np.vdot(vector, by_operators(raw, dets, dets) @ vector), abs=1e-12
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_product_spaces_are_never_listed(backend, form, is_complex):
    operator, raw = random_operator(4, form, is_complex)
    full = gpuci.fci_space(4, (2, 1))
    some, others = (random_product(4, (2, 1), 4, seed) for seed in (1, 2))
    cases = [(full, full), (some, others), (some, full)]
    vectors = [(random_vector(len(a), 1), random_vector(len(b), 2)) for a, b in cases]
    values = [
        gpuci.expectation(operator, b, ket, bra=bra, bra_dets=a, backend=backend)
        for (a, b), (bra, ket) in zip(cases, vectors, strict=True)
    ]
    assert not any("_lists" in vars(space) for space in (full, some, others))
    for (a, b), (bra, ket), value in zip(cases, vectors, values, strict=True):
        assert value == pytest.approx(bra @ by_operators(raw, a, b) @ ket, abs=1e-12)


def test_nothing_joins_other_electron_counts_or_an_empty_list(backend):
    operator, _ = random_operator(3, "two-electron", False)
    dets = gpuci.fci_space(3, (2, 1))
    for other in (gpuci.fci_space(3, (1, 2)), dets[:0]):
        bra, ket = np.ones(len(other)), np.ones(9)
        block = gpuci.sparse_elements(operator, other, dets, backend=backend)
        assert (block.shape, block.nnz) == ((len(other), 9), 0)
        assert gpuci.expectation(operator, dets, ket, bra=bra, bra_dets=other, backend=backend) == 0
        assert gpuci.overlap(other, bra, dets, ket) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_energy_parts_are_sums_over_spin_orbitals(kind):
    nelec = (3, 0) if kind == "spinor" else (3, 2)
    ints, raw = random_integrals(5, nelec, kind)
    dets = random_list(5, nelec, 8)
    parts = gpuci.energy_parts(ints, dets)
    for row, state in enumerate(spin_orbitals(dets)):
        pairs = [(i, j) for i in state for j in state if i < j]
        assert parts.one_electron[row] == pytest.approx(sum(raw.one(i, i) for i in state))
        assert parts.coulomb[row] == pytest.approx(sum(raw.two(i, i, j, j) for i, j in pairs))
        assert parts.exchange[row] == pytest.approx(-sum(raw.two(i, j, j, i) for i, j in pairs))
    assert_allclose(parts.total, by_operators(raw, dets, dets).diagonal(), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o, d: gpuci.expectation(np.eye(3), d, np.ones(9)), "must be gpuci.Operator"),
        (lambda o, d: gpuci.expectation(gpuci.Operator(np.eye(4)), d, np.ones(9)), "4 orbitals"),
        (lambda o, d: gpuci.expectation(o, d, np.ones(9), bra=np.ones(2)), "bra has shape"),
        (lambda o, d: gpuci.sparse_elements(o, d, d, threshold=-1), "at least 0"),
        (lambda o, d: gpuci.overlap(gpuci.fci_space(9, (1, 0)), [1] * 9, d, [1] * 9), "has 9"),
        (lambda o, d: gpuci.energy_parts(o, d), "must be gpuci.Integrals"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(gpuci.InputError, match=message):
        call(gpuci.Operator(np.eye(3)), gpuci.fci_space(3, (1, 1)))

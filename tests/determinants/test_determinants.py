"""Determinant lists and spaces."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import oracles
from support.problems import random_integrals, random_list

import gpuci
from gpuci import Determinants, InputError, TooLargeError


def as_set(dets):
    return set(oracles.spin_orbitals(dets))


@pytest.mark.parametrize(
    "alpha",
    [
        [3, 5],
        (np.int8(3), np.uint64(5)),
        np.array([3, 5], np.int32),
        np.array([[3], [5]], ">u8"),
        np.array([[3, 0], [5, 0]], np.uint64),
        np.array([3, 9, 5])[::2],
        np.array([3, 5], object),
        [[3], [5]],
        {3: "a", 5: "b"}.keys(),
    ],
)
@pytest.mark.parametrize("norb", [3, 64, 130])
def test_any_integer_input_gives_words(alpha, norb):
    dets = Determinants(alpha, [1, 1], norb)
    assert dets.alpha.dtype == np.uint64
    assert dets.alpha.tolist() == [[value] + [0] * ((norb - 1) // 64) for value in (3, 5)]
    assert dets.nelec == (2, 1)


def test_high_bits_survive():
    dets = Determinants([1 | 1 << 63, 2 | 1 << 128], [0, 0], 129)
    assert dets.alpha.tolist() == [[2**63 + 1, 0, 0], [2, 0, 1]]


def test_a_list_does_not_share_the_callers_array():
    alpha = np.array([1, 2], np.uint64)
    dets = Determinants(alpha, alpha, 2)
    alpha[0] = 2**60
    assert dets.alpha[0, 0] == 1
    assert not dets.alpha.flags.writeable


@pytest.mark.parametrize(
    ("alpha", "beta", "norb", "cause"),
    [
        ([3, 5, 3], [1, 1, 1], 4, "duplicate.*rows 0 and 2"),
        ([3, 7], [1, 1], 4, r"mixed electron counts.*alpha\[1\]"),
        ([3, 5], [1, 3], 4, r"mixed electron counts.*beta\[1\]"),
        ([3, 17], [1, 1], 4, r"alpha\[1\].*above"),
        (np.array([3, 17]), [1, 1], 4, r"alpha\[1\].*above"),
        ([1 << 64], [1], 64, "above"),
        (np.array([[1, 1]]), [1], 64, "above"),
        ([3.0], [1], 4, "floats"),
        (np.array([3.0]), [1], 4, "floats"),
        ([-1], [1], 64, "negative"),
        (["011"], [1], 4, "integer.*from_bitstrings"),
        ([[0, 1]], [[0, 2]], 4, "from_occupations"),
        ([True], [1], 4, "integer"),
        (None, [1], 4, "integer"),
        ([[1], [1, 2]], [1, 2], 4, "integer"),
        (np.zeros((1, 1, 1), int), [1], 4, "shape"),
        ([3, 5], [1], 4, "2 strings but beta has 1"),
        ([1], [1], 0, "norb"),
        ([1], [1], 4.0, "norb"),
        ([1], [1], 10**12, "limit"),
    ],
)
def test_bad_lists_name_the_cause(alpha, beta, norb, cause):
    with pytest.raises(InputError, match=cause):
        Determinants(alpha, beta, norb)


def test_a_pair_of_indices_is_not_taken_for_two_rows():
    with pytest.raises(InputError, match="one index"):
        gpuci.fci_space(3, (1, 1))[1, 2]


def test_text_is_no_flag():
    dets = Determinants([1], [1], 2)
    for call in (
        lambda: Determinants([1], [1], 2, unique="no"),
        lambda: gpuci.rdm1(dets, [1.0], by_spin="no"),
        lambda: gpuci.rdm12(dets, [1.0], by_spin="no"),
        lambda: gpuci.excitations(dets, dets, on_device="no"),
        lambda: gpuci.select(gpuci.hubbard(2, u=1, nelec=(1, 1)), search="no"),
        lambda: gpuci.select(gpuci.hubbard(2, u=1, nelec=(1, 1)), spin_complete="no"),
        lambda: gpuci.read_determinants("list", unique="no"),
        lambda: gpuci.read_determinants("list", nelec=(1, 1), drop_invalid="no"),
    ):
        with pytest.raises(InputError, match="must be True or False, not 'no'"):
            call()


@pytest.mark.parametrize("yes", [1, np.True_, np.uint8(1), np.array(True)])
def test_a_flag_may_be_a_number_or_come_from_numpy(yes):
    assert len(Determinants([1, 1], [1, 1], 2, unique=yes)) == 1


def test_unique_keeps_the_first_in_order():
    assert Determinants([4, 1, 4, 2, 1], [0] * 5, 3, unique=True).alpha[:, 0].tolist() == [4, 1, 2]
    with pytest.raises(InputError, match="rows 0 and 2 of beta_strings"):
        gpuci.product_space([1], [2, 1, 2], 2)
    assert len(gpuci.product_space([1], [2, 1, 2], 2, unique=True)) == 2


def test_orbital_zero_is_on_the_right_and_beta_on_the_left():
    dets = Determinants.from_bitstrings(["100011"])
    assert (dets.norb, dets.alpha.item(), dets.beta.item()) == (3, 0b011, 0b100)
    assert dets.to_bitstrings() == (["011"], ["100"])
    assert [part.tolist() for part in dets.to_occupations()] == [[[0, 1]], [[2]]]


@given(st.integers(2, 140), st.integers(0, 99))
def test_spellings_round_trip(norb, seed):
    dets = random_list(norb, (2, 1), 12, seed, orbitals=sorted({0, 1, norb // 2, norb - 1}))
    for copy in (
        Determinants.from_bitstrings(*dets.to_bitstrings()),
        Determinants.from_occupations(*dets.to_occupations(), norb),
    ):
        assert oracles.spin_orbitals(copy) == oracles.spin_orbitals(dets)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Determinants.from_bitstrings(["012"], ["001"]), "0 and 1"),
        (lambda: Determinants.from_bitstrings(["01", "001"], ["01", "01"]), "3 bits"),
        (lambda: Determinants.from_bitstrings(["011"]), "even"),
        (lambda: Determinants.from_occupations([[0, 0]], [[]], 3), "twice"),
        (lambda: Determinants.from_occupations([[3]], [[]], 3), "0 to 2"),
        (lambda: Determinants.from_occupations([0, 1], [0, 1], 3), "one list"),
        (lambda: gpuci.fci_space(4, 4), "pair"),
        (lambda: gpuci.fci_space(4, (5, 1)), "more electrons"),
        (lambda: gpuci.fci_space(4, (2, 2))[[0, 0]], "duplicate"),
        (lambda: gpuci.fci_space(4, (2, 2)).union(gpuci.fci_space(4, (2, 1))), "mixed"),
        (lambda: gpuci.excitation_space(gpuci.fci_space(4, (2, 2)), level=-1), "level"),
    ],
)
def test_bad_requests_name_the_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.parametrize("nelec", [(3, 2), (7, 0), (1, 6)])
def test_fci_space_is_in_pyscf_order(fci, nelec):
    alpha, beta = (fci.cistring.make_strings(range(7), count) for count in nelec)
    dets = gpuci.fci_space(7, nelec)
    assert_array_equal(np.hstack([dets.alpha, dets.beta]), list(itertools.product(alpha, beta)))


def test_huge_spaces_are_lazy_or_refused():
    dets = gpuci.fci_space(22, (11, 11))
    assert len(dets) == 705432**2
    assert dets.index(dets[-3:]).tolist() == list(range(len(dets) - 3, len(dets)))
    for too_much in (
        lambda: dets.alpha,
        lambda: dets[:],
        lambda: gpuci.fci_space(2000, (1000, 1000)),
        lambda: gpuci.excitation_space(dets[0], level=22),
    ):
        with pytest.raises(TooLargeError, match="needs"):
            too_much()


@pytest.mark.parametrize("whole", [gpuci.fci_space(5, (2, 3)), random_list(5, (2, 3), 60)])
def test_index_and_union(whole):
    other = random_list(5, (2, 3), 50, seed=3)
    mine, theirs = oracles.spin_orbitals(whole), oracles.spin_orbitals(other)
    assert whole.index(other).tolist() == [mine.index(d) if d in mine else -1 for d in theirs]
    assert oracles.spin_orbitals(whole.union(other)) == list(dict.fromkeys(mine + theirs))
    assert oracles.spin_orbitals(whole[7:30:4]) == mine[7:30:4]


@given(st.integers(0, 6), st.integers(0, 6), st.integers(0, 5), st.integers(1, 3))
def test_excitation_space_is_everything_near_a_reference(up, down, level, count):
    references = random_list(6, (up, down), count)
    near = {
        det
        for det in as_set(gpuci.fci_space(6, (up, down)))
        if any(len(set(det) - set(reference)) <= level for reference in as_set(references))
    }
    space = gpuci.excitation_space(references, level=level)
    assert (as_set(space), len(space)) == (near, len(near))
    assert space.index(references).tolist() == list(range(len(references)))


@given(st.sampled_from(["restricted", "unrestricted"]), st.integers(0, 7), st.integers(0, 999))
def test_lowest_determinant_has_the_lowest_diagonal(kind, down, seed):
    ints, _ = random_integrals(7, (3, down), kind, seed)
    space = gpuci.fci_space(7, ints.nelec)
    diagonal = gpuci.Hamiltonian(ints, space[:], backend="numpy").diagonal()
    assert diagonal[space.index(gpuci.lowest_determinant(ints))] < diagonal.min() + 1e-9


def test_lowest_determinant_of_orbitals_sorted_by_irrep(shared):
    ints = gpuci.read_fcidump(shared / "real" / "chemps2_n2_by_irrep.fcidump")
    occupied = gpuci.lowest_determinant(ints).to_occupations()
    assert [part.tolist() for part in occupied] == [[[0, 1, 2, 5, 6, 8, 9]]] * 2


def test_membership_compares_the_strings():
    space = gpuci.fci_space(4, (2, 1))
    assert space[5] in space
    assert space[2:4] in space[:4]
    assert space[2:5] not in space[:4]


def test_a_size_of_thousands_of_digits_is_refused():
    with pytest.raises(TooLargeError, match=r"over 10\^45\d\d bytes"):
        gpuci.fci_space(15000, (7500, 7500))

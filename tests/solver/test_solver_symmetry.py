"""States of a chosen spin or irrep."""

import numpy as np
import pytest
from support.problems import random_integrals, random_list
from support.spectra import hamiltonian_of, molecule_like, spin_square_matrix

import gpuci

LABELS = np.array([0, 3, 0, 2, 1, 2, 0])


def energies_of_spin(hamiltonian, spin, rows=slice(None)):
    dets = hamiltonian.determinants[rows]
    squares, basis = np.linalg.eigh(spin_square_matrix(dets))
    basis = basis[:, np.isclose(squares, spin * (spin + 1))]
    matrix = gpuci.matrix_elements(hamiltonian.integrals, dets, dets)
    return np.linalg.eigvalsh(basis.T @ matrix @ basis)


def rows_of_irrep(dets, labels, irrep):
    products = np.bitwise_xor.reduce(labels[np.hstack(dets.to_occupations())], axis=1)
    return np.flatnonzero(products == irrep)


@pytest.mark.parametrize("nelec, spin", [((3, 3), s) for s in range(4)] + [((2, 3), 1.5)])
@pytest.mark.parametrize("way", ["dense", "product", "list", "complex"])
def test_lowest_states_of_each_spin(request, nelec, spin, way):
    if way != "dense":
        request.getfixturevalue("iterative")
    ints, _ = random_integrals(6, nelec, "complex" if way == "complex" else "restricted")
    dets = random_list(6, nelec, 400) if way == "list" else gpuci.fci_space(6, nelec)
    hamiltonian = gpuci.Hamiltonian(ints, dets)
    expected = energies_of_spin(hamiltonian, spin)[:3]
    result = gpuci.solve(hamiltonian, nroots=len(expected), spin=spin)
    assert result.converged.all()
    assert np.allclose(result.energies, expected, 0, 1e-8)
    assert np.allclose(result.spin_square, spin * (spin + 1), 0, 1e-6)


def test_a_singlet_far_above_every_other_spin(cpu_backend, iterative):
    exchange = np.einsum("pr,qs->pqrs", np.eye(6), np.eye(6))
    hund = 2 * (exchange + exchange.transpose(1, 0, 2, 3))
    base = molecule_like(6)
    hamiltonian = hamiltonian_of(gpuci.Integrals(base.h1, base.eri + hund), (2, 2), cpu_backend)
    expected = energies_of_spin(hamiltonian, 0)[0]
    assert expected > energies_of_spin(hamiltonian, 2)[3]
    assert gpuci.solve(hamiltonian, spin=0).energies[0] == pytest.approx(expected, abs=1e-8)


def test_projection_on_every_backend(backend, iterative):
    hamiltonian = hamiltonian_of(molecule_like(6), (2, 2), backend)
    result = gpuci.solve(hamiltonian, spin=2)
    assert result.energies[0] == pytest.approx(energies_of_spin(hamiltonian, 2)[0], abs=1e-8)


@pytest.mark.parametrize("spin", [0, 0.3, 1, 2.5])
def test_an_impossible_spin_lists_the_possible_ones(spin):
    with pytest.raises(gpuci.InputError, match=r"S can be 0\.5, 1\.5 "):
        gpuci.solve(hamiltonian_of(molecule_like(4), (2, 1)), spin=spin)


@pytest.mark.parametrize("dense", [False, True])
def test_more_roots_than_a_spin_has(request, dense):
    if not dense:
        request.getfixturevalue("iterative")
    with pytest.raises(gpuci.InputError, match="only 1 of the 2 states"):
        gpuci.solve(hamiltonian_of(molecule_like(6), (3, 3)), spin=3, nroots=2)


def test_an_incomplete_list_is_offered_its_completion():
    ints, dets = molecule_like(7), random_list(7, (3, 3), 60)
    with pytest.raises(gpuci.InputError, match=r"dets\.spin_complete\(\)"):
        gpuci.solve(gpuci.Hamiltonian(ints, dets), spin=0)
    hamiltonian = gpuci.Hamiltonian(ints, dets.spin_complete())
    result = gpuci.solve(hamiltonian, spin=1)
    assert result.energies[0] == pytest.approx(energies_of_spin(hamiltonian, 1)[0], abs=1e-8)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_unrestricted_orbitals_with_their_overlap(request, dense, imaginary):
    if not dense:
        request.getfixturevalue("iterative")
    rng, restricted = np.random.default_rng(0), molecule_like(6)
    up, down = (
        np.linalg.qr(rng.normal(size=(6, 6)) + imaginary * rng.normal(size=(6, 6)))[0]
        for _ in range(2)
    )
    rotated = restricted.transform((up, down))
    arrays = tuple(rotated.h1), tuple(rotated.eri)
    ints = gpuci.Integrals(*arrays, core=rotated.core, overlap=up.conj().T @ down)
    for options in ({"nroots": 3}, {"spin": 1}):
        ours, same = (gpuci.solve(hamiltonian_of(i, (2, 2)), **options) for i in (ints, restricted))
        assert np.allclose(ours.energies, same.energies, 0, 1e-8)
        assert np.allclose(ours.spin_square, same.spin_square, 0, 1e-6)


def test_spin_needs_integrals_that_conserve_it():
    ints, _ = random_integrals(4, (2, 2), "unrestricted")
    with pytest.raises(gpuci.InputError, match="overlap"):
        gpuci.solve(hamiltonian_of(ints, (2, 2)), spin=0)
    with_field = gpuci.Integrals(tuple(ints.h1), tuple(ints.eri), overlap=np.eye(4))
    with pytest.raises(gpuci.InputError, match="no state has a pure spin"):
        gpuci.solve(hamiltonian_of(with_field, (2, 2)), spin=0)
    with pytest.raises(gpuci.InputError, match="spinors"):
        gpuci.solve(hamiltonian_of(random_integrals(4, (2, 0), "spinor")[0], (2, 0)), spin=1)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("irrep", range(4))
@pytest.mark.parametrize("listed", [False, True])
def test_irreps_in_both_numberings(iterative, first, irrep, listed):
    ints = molecule_like(7, labels=LABELS, orbsym=(LABELS + first).tolist())
    dets = random_list(7, (3, 3), 1225) if listed else gpuci.fci_space(7, (3, 3))
    hamiltonian, rows = gpuci.Hamiltonian(ints, dets), rows_of_irrep(dets, LABELS, irrep)
    result = gpuci.solve(hamiltonian, nroots=2, irrep=irrep + first)
    expected = np.linalg.eigvalsh(gpuci.matrix_elements(ints, dets[rows], dets[rows]))
    assert np.allclose(result.energies, expected[:2], 0, 1e-8)
    assert not np.delete(result.vectors, rows, axis=1).any()
    triplet = gpuci.solve(hamiltonian, irrep=irrep + first, spin=1).energies[0]
    assert triplet == pytest.approx(energies_of_spin(hamiltonian, 1, rows)[0], abs=1e-8)


@pytest.mark.parametrize("irrep", [0, 1, 6, 7])
def test_pyscf_labels_of_a_pi_system_with_no_symmetric_orbital(irrep):
    labels = np.array([5, 2, 3, 4, 5])
    hamiltonian = hamiltonian_of(molecule_like(5, labels=labels, orbsym=labels.tolist()), (2, 2))
    rows = rows_of_irrep(hamiltonian.determinants, labels, irrep)
    expected = np.linalg.eigvalsh(hamiltonian.to_dense()[np.ix_(rows, rows)])[0]
    assert gpuci.solve(hamiltonian, irrep=irrep).energies[0] == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(
    "orbsym, irrep, message",
    [
        (None, 1, "ORBSYM"),
        ([1, 1, 1, 1], 2, "no determinant"),
        ([1, 1, 1, 1], 0, "no determinant"),
        ([1, 1, 1, 1], 10, "not an irrep of D2h"),
        ([1, 2, 1, 2], 1, "do not have the symmetry"),
        ([0, 0, 10, 10], 0, "linear molecule"),
        ([1, 1, -2, 2], 1, "linear molecule"),
    ],
)
def test_irreps_that_cannot_be_honoured_are_refused(orbsym, irrep, message):
    with pytest.raises(gpuci.InputError, match=message):
        gpuci.solve(hamiltonian_of(molecule_like(4, orbsym=orbsym), (2, 2)), irrep=irrep)


@pytest.mark.parametrize("labels", [[0, 2, 1, 2, 1], [0, 2, 3, 2, 3]])
def test_an_active_space_keeps_its_numbering(labels):
    """The π orbitals of C2h and C2v have labels that Molpro's numbering would also fit."""
    active = molecule_like(5, labels=labels, orbsym=labels).active_space(frozen=1)
    hamiltonian = hamiltonian_of(active, (2, 2))
    matrix, product = hamiltonian.to_dense(), labels[1] ^ labels[2]
    retyped = gpuci.Integrals(active.h1, active.eri, core=active.core, orbsym=labels[1:])
    for ints, irrep in ((active, 0), (active, product), (retyped, 0)):
        rows = rows_of_irrep(hamiltonian.determinants, np.array(labels[1:]), irrep)
        expected = np.linalg.eigvalsh(matrix[np.ix_(rows, rows)])[0]
        result = gpuci.solve(hamiltonian_of(ints, (2, 2)), irrep=irrep)
        assert result.energies[0] == pytest.approx(expected, abs=1e-8)
    with pytest.raises(gpuci.InputError, match="no determinant"):
        gpuci.solve(hamiltonian, irrep=labels[2])


def test_pyscfs_numbering_is_known_without_a_label_0():
    from pyscf import gto

    water = gto.M(atom="O 0 0 0; H 0 .76 .59; H 0 -.76 .59", symmetry=True, verbose=0)
    ints = gpuci.Integrals.from_pyscf(water.RHF().run(), frozen=[0, 1, 3], active=[2, 4, 6])
    assert ints.orbsym == (3, 2, 3)
    hamiltonian = hamiltonian_of(ints, ints.nelec)
    leading = np.abs(gpuci.solve(hamiltonian, irrep=1).vectors[0]).argmax()
    assert leading in rows_of_irrep(hamiltonian.determinants, np.array(ints.orbsym), 1)

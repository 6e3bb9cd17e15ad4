"""solve against dense diagonalisation, for every kind of integrals and every option."""

import re
import tracemalloc

import numpy as np
import pytest
from support.oracles import by_operators
from support.pages import run_page
from support.problems import KINDS, random_arrays, random_integrals, random_list
from support.spectra import assert_eigenstates, hamiltonian_of, molecule_like
from threadpoolctl import threadpool_info, threadpool_limits

import gpuci
from gpuci.hamiltonian import operator, operator_of
from gpuci.hamiltonian.spin import SpinSquare
from gpuci.runtime import progress
from gpuci.runtime.threads import serial_blas
from gpuci.solver import Penalty, Request, lowest_states
from gpuci.solver.budget import SolveSize

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def water_like():
    """A Hamiltonian that is iterated by default, and its exact eigenpairs."""
    hamiltonian = hamiltonian_of(molecule_like(7, seed=3), (3, 3))
    return hamiltonian, *np.linalg.eigh(hamiltonian.to_dense())


@pytest.mark.parametrize("kind", KINDS)
def test_small_spaces_match_the_operator_oracle(backend, kind):
    nelec = (2, 0) if kind == "spinor" else (2, 1)
    ints, raw = random_integrals(4, nelec, kind)
    dets = random_list(4, nelec, 20)
    result = gpuci.solve(gpuci.Hamiltonian(ints, dets, backend=backend), nroots=len(dets))
    assert_eigenstates(result, by_operators(raw, dets, dets))
    assert np.isnan(result.spin_square).all() == (kind in ("unrestricted", "spinor"))
    assert result.backend == backend and result.determinants is dets


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("listed", [False, True])
def test_iteration_for_every_kind(cpu_backend, kind, listed, iterative):
    norb, nelec = (10, (4, 0)) if kind == "spinor" else (6, (2, 2))
    ints, _ = random_integrals(norb, nelec, kind)
    dets = random_list(norb, nelec, 190) if listed else gpuci.fci_space(norb, nelec)
    hamiltonian = gpuci.Hamiltonian(ints, dets, backend=cpu_backend)
    result = gpuci.solve(hamiltonian, nroots=2)
    assert result.iterations > 5
    assert_eigenstates(result, hamiltonian.to_dense())


@pytest.mark.parametrize("listed", [False, True])
def test_iteration_on_every_backend(backend, listed, iterative):
    dets = random_list(6, (2, 2), 150) if listed else gpuci.fci_space(6, (2, 2))
    hamiltonian = gpuci.Hamiltonian(molecule_like(6), dets, backend=backend)
    assert_eigenstates(gpuci.solve(hamiltonian), hamiltonian.to_dense())


def test_runs_repeat_exactly(water_like):
    first, second = (gpuci.solve(water_like[0], nroots=3) for _ in range(2))
    assert np.array_equal(first.vectors, second.vectors)
    assert np.array_equal(first.energies, second.energies)


@pytest.mark.parametrize("nroots", [12, 40])
def test_many_roots(water_like, nroots):
    result = gpuci.solve(water_like[0], nroots=nroots)
    assert np.allclose(result.energies, water_like[1][:nroots], 0, 1e-8)


def test_a_warm_start_saves_steps(water_like):
    hamiltonian, energies, _ = water_like
    cold = gpuci.solve(hamiltonian, nroots=2)
    for guess in (cold, cold.vectors.reshape(2, 35, 35), 1e-200 * cold.vectors, 1j * cold.vectors):
        warm = gpuci.solve(hamiltonian, nroots=2, guess=guess)
        assert warm.iterations < cold.iterations
        assert np.allclose(warm.energies, energies[:2], 0, 1e-9)


def test_a_guess_may_come_from_another_list(water_like):
    hamiltonian, energies, _ = water_like
    smaller = gpuci.Hamiltonian(hamiltonian.integrals, hamiltonian.determinants[::-3])
    result = gpuci.solve(hamiltonian, guess=gpuci.solve(smaller))
    assert result.energies[0] == pytest.approx(energies[0], abs=1e-9)


@pytest.mark.parametrize("state", [0, 1, 2, 5])
def test_an_exact_guess_is_left_for_the_lowest_state_or_followed(water_like, state):
    hamiltonian, energies, vectors = water_like
    guess = vectors.T[[state]]
    found = gpuci.solve(hamiltonian, guess=np.repeat(guess, 3, axis=0))
    assert -1e-12 < found.energies[0] - energies[0] < 1e-9
    followed = lowest_states(hamiltonian, Request(guess=guess, search=False))
    assert followed.energies[0] == pytest.approx(energies[state], abs=1e-12)
    assert followed.iterations == 1


def test_following_fills_in_roots_that_the_guess_lacks(water_like):
    hamiltonian, energies, vectors = water_like
    result = lowest_states(hamiltonian, Request(nroots=2, guess=vectors.T[:1], search=False))
    assert result.converged.all()
    assert np.abs(result.energies[:, None] - energies).min(axis=1).max() < 1e-8


def test_an_unreachable_tolerance_ends_soon_and_stays_variational(water_like):
    hamiltonian, energies, _ = water_like
    with pytest.warns(gpuci.ConvergenceWarning):
        result = gpuci.solve(hamiltonian, nroots=2, tol=1e-17)
    assert np.allclose(result.energies, energies[:2], 0, 1e-12)
    assert result.residuals.max() < 1e-12 and result.iterations < 1000


def test_a_tight_tolerance_is_met(water_like):
    assert_eigenstates(gpuci.solve(water_like[0], tol=1e-11), water_like[0].to_dense(), 1e-11)


@pytest.mark.parametrize("steps", [1, 2])
def test_too_few_steps_warn_and_return_upper_bounds(water_like, steps):
    hamiltonian, energies, _ = water_like
    with pytest.warns(gpuci.ConvergenceWarning, match="3 of 3 roots"):
        result = gpuci.solve(hamiltonian, nroots=3, max_iterations=steps)
    assert (result.energies > energies[:3]).all()
    errors = hamiltonian @ result.vectors.T - result.energies * result.vectors.T
    assert np.allclose(np.linalg.norm(errors, axis=0), result.residuals)


def test_an_unfinished_search_is_not_called_converged(water_like):
    hamiltonian, _, vectors = water_like
    with pytest.warns(gpuci.ConvergenceWarning, match="lower states were not ruled out"):
        result = gpuci.solve(hamiltonian, guess=vectors[:, 1], max_iterations=1)
    assert not result.converged.any()


def test_callback_and_progress(water_like):
    hamiltonian, energies, _ = water_like
    steps, fractions = [], []
    request = Request(callback=steps.append)
    with progress.listening(lambda stage, x: fractions.append(x) if stage == "solving" else None):
        result = lowest_states(hamiltonian, request)
    assert [step.number for step in steps] == list(range(1, result.iterations + 1))
    assert steps[-1].energies[0] == pytest.approx(energies[0], abs=1e-9)
    assert fractions == sorted(fractions) and fractions[-1] == 1 and len(set(fractions)) > 10


def test_the_least_memory_is_enough_and_less_is_refused():
    hamiltonian = gpuci.Hamiltonian(molecule_like(7), random_list(7, (3, 3), 900))
    sizes = SolveSize(900, 900, 2, hamiltonian.dtype.itemsize)
    least, most = sizes.least, sizes.ample
    assert least < most
    assert_eigenstates(gpuci.solve(hamiltonian, nroots=2, max_memory=least), hamiltonian.to_dense())
    with pytest.raises(gpuci.TooLargeError, match=r"needs .*kB.*max_memory"):
        gpuci.solve(hamiltonian, nroots=2, max_memory=least - 1)


@pytest.mark.parametrize("nroots", [1, 8])
def test_a_guess_stays_within_the_memory_that_is_asked_for(nroots):
    ints = gpuci.hubbard(10, u=4.0, nelec=(5, 5))
    hamiltonian = gpuci.Hamiltonian(ints, gpuci.fci_space(10, (5, 5)), backend="native")
    guess = np.random.default_rng(0).normal(size=(8, 252, 252))
    options = {"nroots": nroots, "guess": guess + guess.swapaxes(1, 2), "max_iterations": 1}
    with pytest.raises(gpuci.TooLargeError) as refusal:
        gpuci.solve(hamiltonian, max_memory=1, **options)
    limit = (float(re.search(r"needs (\S+) MB", str(refusal.value))[1]) + 0.1) * 1e6
    tracemalloc.start()
    try:
        with pytest.warns(gpuci.ConvergenceWarning):
            gpuci.solve(hamiltonian, max_memory=limit, **options)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("max_memory, stored", [(None, True), (300_000, False)])
def test_a_list_is_stored_only_if_it_fits(monkeypatch, max_memory, stored):
    sizes, store = [], operator.ListBlock.store
    monkeypatch.setattr(
        operator.ListBlock, "store", lambda *a: sizes.append(store(*a)) or sizes[-1]
    )
    hamiltonian = gpuci.Hamiltonian(molecule_like(7), random_list(7, (3, 3), 900))
    assert_eigenstates(gpuci.solve(hamiltonian, max_memory=max_memory), hamiltonian.to_dense())
    assert any(sizes) == stored


def test_a_huge_space_is_refused_before_allocation():
    hamiltonian = hamiltonian_of(molecule_like(22), (11, 11))
    with pytest.raises(gpuci.TooLargeError, match=r"TB of memory.*smaller space"):
        gpuci.solve(hamiltonian)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("count", [8, 30])
def test_a_penalty_on_an_incomplete_space_leaves_the_energy(squared, count):
    strings = gpuci.fci_space(7, (3, 3)).alpha_strings[:count]
    dets = gpuci.product_space(strings, strings, 7)
    hamiltonian = gpuci.Hamiltonian(molecule_like(7), dets)
    matrix = hamiltonian.to_dense()
    excess = SpinSquare(operator_of(hamiltonian).backend, dets).matrix() - 2 * np.eye(len(dets))
    vector = np.linalg.eigh(matrix + 0.3 * (excess @ excess if squared else excess))[1][:, 0]
    result = lowest_states(hamiltonian, Request(penalty=Penalty(2, 0.3, squared), tol=1e-9))
    assert result.energies[0] == pytest.approx(vector @ matrix @ vector, abs=1e-8)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_matrix_without_couplings(value):
    ints = gpuci.Integrals(value * np.eye(8), np.zeros((8,) * 4))
    with pytest.warns(UserWarning, match="degenerate"):
        result = gpuci.solve(hamiltonian_of(ints, (4, 4)), nroots=3)
    assert np.allclose(result.energies, 8 * value) and result.converged.all()
    assert np.allclose(result.vectors @ result.vectors.T, np.eye(3))


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_other_units_of_energy(unit):
    (h1, _), (eri, _, _) = random_arrays(7, "restricted", np.random.default_rng(0))
    hamiltonian = hamiltonian_of(gpuci.Integrals(unit * h1, unit * eri), (3, 2))
    result = gpuci.solve(hamiltonian, nroots=2)
    assert np.allclose(result.energies, np.linalg.eigvalsh(hamiltonian.to_dense())[:2], 0, 1e-8)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"nroots": 0}, "at least 1"),
        ({"nroots": 37}, "above the dimension of the space, 36"),
        ({"nroots": 1.5}, "integer"),
        ({"tol": 0}, "positive"),
        ({"tol": np.nan}, "finite"),
        ({"max_iterations": 0}, "at least 1"),
        ({"max_memory": "1GB"}, "max_memory"),
        ({"callback": 3}, "function"),
        ({"guess": np.ones(5)}, "shape"),
        ({"guess": np.zeros(36)}, "zero"),
        ({"guess": np.full(36, np.nan)}, "NaN"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(gpuci.InputError, match=message):
        gpuci.solve(hamiltonian_of(molecule_like(4), (2, 2)), **options)


def test_only_a_hamiltonian_is_accepted():
    with pytest.raises(gpuci.InputError, match=r"gpuci\.Hamiltonian"):
        gpuci.solve(np.eye(3))


def test_the_manual_runs():
    names = run_page("docs/solver.md")
    assert names["refined"].energies[0] == pytest.approx(-107.6528287306, abs=1e-9)
    assert np.allclose(names["triplets"].spin_square, 2)


def test_overlapping_solves_give_blas_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        first, second = serial_blas(), serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threadpool_info() != before
        second.__exit__(None, None, None)
        assert threadpool_info() == before

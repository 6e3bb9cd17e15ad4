"""Heat-bath selection against dense diagonalisation and against its own definition."""

import json
import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.locations import ROOT
from support.oracles import by_operators
from support.problems import (
    KINDS,
    chain,
    embedded_integrals,
    random_arrays,
    random_integrals,
    random_list,
)

import gpuci
from gpuci.selected import hci

N2 = ROOT / "examples" / "n2.fcidump"
N2_FCI = -107.6528287306  # PySCF


@cache
def nitrogen():
    return gpuci.read_fcidump(N2)


def spectrum(ints, raw, orbitals=None):
    dets = random_list(ints.norb, ints.nelec, 10**6, orbitals=orbitals)
    return np.linalg.eigvalsh(by_operators(raw, dets, dets))


def check_is_a_solution(ints, result):
    images = gpuci.Hamiltonian(ints, result.determinants) @ result.vectors.T
    assert np.abs(images - result.vectors.T * result.energies).max() < 1e-5
    overlaps = result.vectors.conj() @ result.vectors.T
    np.testing.assert_allclose(overlaps, np.eye(len(overlaps)), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_threshold_gives_full_ci(cpu_backend, kind):
    ints, raw = random_integrals(*((8, (4, 0)) if kind == "spinor" else (5, (3, 2))), kind)
    result = gpuci.select(ints, epsilon=1e-9, nroots=3, backend=cpu_backend)
    np.testing.assert_allclose(result.energies, spectrum(ints, raw)[:3], atol=1e-8)
    check_is_a_solution(ints, result)
    assert isinstance(result, gpuci.Result)


@pytest.mark.parametrize("search", [True, False])
@pytest.mark.parametrize(("norb", "nelec"), [(2, (1, 1)), (5, (2, 0)), (4, (2, 2)), (2, (2, 2))])
def test_small_systems(backend, norb, nelec, search):
    ints, raw = random_integrals(norb, nelec)
    result = gpuci.select(ints, epsilon=0, search=search, backend=backend)
    assert result.backend == backend
    check_is_a_solution(ints, result)
    exact = spectrum(ints, raw)
    assert np.abs(result.energies - (exact[0] if search else exact)).min() < 1e-8
    assert gpuci.pt2(ints, result, backend=backend).corrections.tolist() == [0]


def test_more_than_64_orbitals():
    orbitals = (0, 63, 64, 65, 69)
    ints, raw = embedded_integrals(70, orbitals, (2, 2))
    start = random_list(70, (2, 2), 1, orbitals=orbitals)
    result = gpuci.select(ints, epsilon=1e-9, start=start, search=False)
    assert result.energies[0] == pytest.approx(spectrum(ints, raw, orbitals)[0], abs=1e-8)


def test_a_threshold_that_selects_nothing(backend):
    ints = nitrogen()
    result = gpuci.select(ints, epsilon=10.0, backend=backend)
    lowest = gpuci.lowest_determinant(ints)
    assert result.determinants.to_bitstrings() == lowest.to_bitstrings()
    assert result.energies[0] == pytest.approx(gpuci.matrix_elements(ints, lowest, lowest).item())
    assert len(gpuci.select(ints, epsilon=10.0, nroots=3, backend=backend).determinants) == 3


@pytest.mark.parametrize("epsilon", [0, 1e-6])
def test_a_start_that_is_a_high_eigenstate_is_left(epsilon):
    ints = gpuci.Integrals(np.diag([0.0, 1, 2, 3]), np.zeros((4,) * 4), nelec=(2, 2))
    start = gpuci.Determinants([0b1100], [0b1100], 4)
    assert gpuci.select(ints, epsilon=epsilon, start=start).energies == pytest.approx([2])


def dimers(count, nelec, between=0):
    """The strongest bonds are on the highest sites."""
    hoppings = np.ravel([[0.2 + 0.5 * i, between] for i in range(count)])[:-1]
    return chain(hoppings, np.repeat(0.15 * np.arange(count), 2), 1, nelec)


@pytest.mark.filterwarnings("ignore:nroots=12 cuts")
@pytest.mark.parametrize(
    ("make", "nroots"),
    [
        (lambda: dimers(5, (2, 2)), 1),
        (lambda: dimers(5, (2, 1)), 3),
        (lambda: dimers(5, (2, 2), 1e-6), 1),
        (lambda: chain([1, 1, 1, 0, 2.5, 2.5, 2.5], np.repeat([-1.5, 0], 4), 3, (3, 3)), 7),
    ],
)
def test_uncoupled_fragments_share_their_electrons_rightly(make, nroots):
    ints = make()
    full = gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec))
    exact = gpuci.solve(full, nroots=12).energies[:nroots]
    result = gpuci.select(ints, epsilon=1e-6, nroots=nroots)
    np.testing.assert_allclose(result.energies, exact, atol=1e-7)


@pytest.mark.filterwarnings("ignore:nroots=1 cuts")
def test_a_lowest_determinant_that_selects_nothing_does_not_end_the_search():
    ints = dimers(5, (2, 2), 1e-6)
    exact = gpuci.solve(gpuci.Hamiltonian(ints, gpuci.fci_space(10, (2, 2)))).energies
    assert gpuci.select(ints, epsilon=1e-3).energies == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("between", "epsilon"), [(0.03, 1e-3), (0.05, 3e-3), (0.1, 1e-2)])
def test_electrons_cross_links_that_are_weak_for_the_threshold(between, epsilon):
    ints = dimers(5, (2, 2), between)
    exact = np.linalg.eigvalsh(gpuci.Hamiltonian(ints, gpuci.fci_space(10, (2, 2))).to_dense())[0]
    assert gpuci.select(ints, epsilon=epsilon).energies[0] == pytest.approx(exact, abs=epsilon)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("nelec", [(5, 4), (6, 4), (5, 5)])
def test_a_plain_molecule_or_its_ion_raises_no_doubt(nelec, shared):
    ints = gpuci.read_fcidump(shared / "bench/h2o_631g.fcidump", nelec=nelec)
    assert gpuci.select(ints, epsilon=2e-3).notes == ()


def test_a_spread_out_state_does_not_start_from_most_of_the_full_space():
    result = gpuci.select(gpuci.hubbard(12, u=4.0, nelec=(3, 3)), epsilon=0.03)
    assert len(result.determinants) < 48_400 / 10


def test_a_limit_that_holds_the_selection_holds_its_search():
    ints = gpuci.hubbard(11, u=4.0, nelec=(5, 4))
    result = gpuci.select(ints, epsilon=0.03, max_determinants=300, max_memory=8e6)
    assert len(result.determinants) > 200


def test_the_space_holds_the_large_terms_and_not_the_rest():
    ints, epsilon = nitrogen(), 2e-3
    result = gpuci.select(ints, epsilon=epsilon)
    every = gpuci.fci_space(ints.norb, ints.nelec)
    terms = np.abs(gpuci.matrix_elements(ints, every, result.determinants) * result.vectors)
    inside = result.determinants.index(every) >= 0
    assert (terms[~inside].max(axis=1) > epsilon).sum() <= 0.01 * inside.sum()
    assert (terms[inside].max(axis=1) < epsilon / 2).sum() <= 0.05 * inside.sum()


def test_a_schedule_gives_stages_that_approach_full_ci():
    rounds = []
    result = gpuci.select(nitrogen(), epsilon=[1e-2, 1e-3, 1e-7], callback=rounds.append)
    assert [stage.epsilon for stage in result.stages] == [1e-2, 1e-3, 1e-7]
    assert (np.diff([stage.energies[0] for stage in result.stages]) < 0).all()
    assert result.energies[0] == pytest.approx(N2_FCI, abs=1e-8)
    assert rounds[-1].dimension == len(result.determinants)
    assert rounds[-1].energies == result.energies


@pytest.mark.parametrize("spin_complete", [False, True])
@pytest.mark.parametrize(("cap", "nroots"), [(1, 1), (40, 1), (300, 1), (300, 3)])
def test_the_cap_holds_and_is_used(cap, nroots, spin_complete):
    ints = nitrogen()
    result = gpuci.select(
        ints, epsilon=0, nroots=nroots, max_determinants=cap, spin_complete=spin_complete
    )
    assert cap - 70 * spin_complete <= len(result.determinants) <= cap
    assert result.epsilon > 0
    assert "max_determinants" in result.notes[0]
    check_is_a_solution(ints, result)
    if (cap, nroots) == (300, 1):
        assert result.energies[0] < N2_FCI + 2e-3


def test_a_cut_through_a_degenerate_level_is_noted():
    assert "degenerate" in gpuci.select(nitrogen(), epsilon=1e-7, nroots=2).notes[0]
    assert gpuci.select(nitrogen(), epsilon=1e-7, nroots=3).notes == ()


def test_too_little_memory_is_refused():
    with pytest.raises(gpuci.TooLargeError, match="max_memory"):
        gpuci.select(nitrogen(), max_memory=1e4)


def test_spin_completion_gives_pure_spin():
    result = gpuci.select(nitrogen(), epsilon=1e-2, nroots=2, spin_complete=True)
    assert len(result.determinants.spin_complete()) == len(result.determinants)
    np.testing.assert_allclose(result.spin_square, [0, 2], atol=1e-6)


@pytest.mark.filterwarnings("ignore:nroots=1 cuts")
@pytest.mark.parametrize(
    "target", [{"spin": 1}, {"spin": 3}, {"irrep": 3}, {"spin": 0, "irrep": 5}], ids=str
)
def test_a_spin_or_an_irrep(target):
    ints = nitrogen()
    exact = gpuci.solve(gpuci.Hamiltonian(ints, gpuci.fci_space(10, (7, 7))), **target)
    result = gpuci.select(ints, epsilon=1e-7, **target)
    assert result.energies[0] == pytest.approx(exact.energies[0], abs=1e-8)


@pytest.mark.parametrize("search", [True, False])
def test_a_start_is_kept_in_its_order(search):
    ints = nitrogen()
    start = random_list(10, (7, 7), 9)
    result = gpuci.select(ints, epsilon=1e-3, start=start, search=search, max_determinants=400)
    assert result.determinants.index(start).tolist() == list(range(9))
    assert len(result.determinants) <= 400
    check_is_a_solution(ints, result)
    assert not search or result.energies[0] < N2_FCI + 2e-3


def test_without_a_search_a_warm_start_stays_in_its_state():
    ints = nitrogen()
    triplet = gpuci.select(ints, epsilon=1e-2, spin=1)
    rounds = []
    followed = gpuci.select(ints, epsilon=1e-4, start=triplet, search=False, callback=rounds.append)
    assert followed.spin_square[0] == pytest.approx(2, abs=1e-3)
    assert all(step.energies[0] <= triplet.energies[0] + 1e-6 for step in rounds)
    assert gpuci.select(ints, epsilon=1e-4, start=triplet).energies[0] < N2_FCI + 1e-4


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([(3, 3), (3, 2), (2, 2)]))
def test_hidden_symmetry_hides_no_state(seed, nroots, nelec):
    rng = np.random.default_rng(seed)
    (h1, _), (eri, *_) = random_arrays(6, "restricted", rng)
    # Orbitals carry a momentum modulo 3 or 4, of which parities see little or nothing.
    k, period = rng.integers(0, 4, 6), rng.integers(3, 5)
    change = k[:, None] - k
    h1, eri = h1 * (change % period == 0), eri * (np.add.outer(change, change) % period == 0)
    ints = gpuci.Integrals(h1, eri, nelec=nelec, symmetry=4)
    exact = np.linalg.eigvalsh(gpuci.Hamiltonian(ints, gpuci.fci_space(6, nelec)).to_dense())
    result = gpuci.select(ints, epsilon=1e-8, nroots=nroots)
    np.testing.assert_allclose(result.energies, exact[:nroots], atol=1e-7)


@pytest.mark.parametrize("nroots", [1, 4])
def test_states_that_other_solvers_miss(shared, nroots):
    for case in json.loads((shared / "hard" / "manifest.json").read_text()):
        ints = gpuci.read_fcidump(shared / "hard" / case["file"])
        if nroots <= case["dimension"] < 10000 and ints.norb < 20:
            result = gpuci.select(ints, epsilon=1e-7, nroots=nroots)
            expected = case["roots"][:nroots]
            np.testing.assert_allclose(result.energies, expected, atol=1e-8, err_msg=case["file"])


def test_a_run_resumes_from_the_state_after_any_round(monkeypatch):
    seen, advance = [], hci.advance
    monkeypatch.setattr(hci, "advance", lambda state: seen.append(state) or advance(state))
    result = gpuci.select(nitrogen(), epsilon=[5e-3, 1e-3], nroots=2)
    monkeypatch.undo()
    assert len(seen) > 3
    for state in seen:
        while not state.finished:
            state = advance(state)
        assert np.array_equal(state.stages[-1].vectors, result.vectors)


def test_the_thread_count_changes_nothing():
    script = f"""
import hashlib, gpuci
ints = gpuci.read_fcidump({str(N2)!r})
result = gpuci.select(ints, epsilon=2e-4, nroots=2, backend="native")
dets, pt = result.determinants, gpuci.pt2(ints, result, backend="native")
print(hashlib.sha1(dets.alpha.tobytes() + dets.beta.tobytes()).hexdigest(), pt.energies.tolist())
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "OMP_NUM_THREADS": threads}
        )
        for threads in ("1", "3")
    }
    assert len(outputs) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epsilon": -1}, "epsilon must be at least 0"),
        ({"epsilon": "1e-3"}, "epsilon must be a finite real"),
        ({"epsilon": [1e-4, 1e-3]}, "falling"),
        ({"epsilon": []}, "falling"),
        ({"nroots": 14401}, "above the dimension"),
        ({"nroots": 3, "max_determinants": 2}, "max_determinants must be at least 3"),
        ({"spin": 1, "max_determinants": 1}, "too small"),
        ({"spin": 0.5}, "impossible"),
        ({"irrep": 12}, "not an irrep"),
        ({"start": [1, 2]}, "must have .determinants"),
        ({"start": gpuci.fci_space(3, (1, 1))}, "norb=3"),
        ({"callback": 1}, "callback"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(gpuci.InputError, match=cause):
        gpuci.select(nitrogen(), **options)

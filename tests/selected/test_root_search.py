"""The search for the lowest states, the use of a cap, and what a selection says of its doubts."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.commands import N2, run
from support.problems import KINDS, chain, random_integrals, random_list

import gpuci
from gpuci.determinants import occupations
from gpuci.selected import growth, root_search, starts, trimming
from gpuci.selected.contestants import Contestant, chosen_to_grow
from gpuci.selected.mean_field import FockBuilder, MeanField, lowest_singles, relax
from gpuci.selected.settings import SETTINGS
from gpuci.selected.state import SectorStates


def full_ci(ints, nroots=1):
    space = gpuci.fci_space(ints.norb, ints.nelec)
    return gpuci.solve(gpuci.Hamiltonian(ints, space), nroots=nroots)


def well_behind_a_barrier(shape, first_levels, u, nelec):
    """A Hubbard ladder of (rungs, legs) sites, whose first rungs have these energies."""
    along, across = (np.eye(n, k=1) + np.eye(n, k=-1) for n in shape)
    levels = np.diag(np.pad(first_levels, (0, shape[0] - len(first_levels))))
    h1 = np.kron(levels - along, np.eye(shape[1])) - np.kron(np.eye(shape[0]), across)
    eri = np.zeros((len(h1),) * 4)
    np.einsum("pppp->p", eri)[:] = u
    return gpuci.Integrals(h1, eri, nelec=nelec)


def sizes_of(kind):
    return (8, (4, 0)) if kind == "spinor" else (6, (3, 2))


@pytest.mark.parametrize("number", range(13))
def test_hard_molecules_and_wells(shared, number):
    case = json.loads((shared / "select" / "manifest.json").read_text())[number]
    ints = gpuci.read_fcidump(shared / "select" / case["file"])
    result = gpuci.select(ints, nroots=len(case["energies"]))
    np.testing.assert_allclose(result.energies, case["energies"], rtol=0, atol=1e-3)


@pytest.mark.parametrize(("name", "bound"), [("fe2s2", -116.550), ("cr2", -2086.345)])
def test_clusters_with_their_orbitals_in_any_order(shared, name, bound):
    ints = gpuci.read_fcidump(shared / "select" / f"{name}.fcidump")
    order = np.random.default_rng(7).permutation(ints.norb)
    result = gpuci.select(ints.transform(np.eye(ints.norb)[:, order]), max_determinants=10_000)
    assert len(result.determinants) == 10_000 and result.energies[0] <= bound


@settings(max_examples=6)
@given(st.floats(0.3, 1.6), st.integers(2, 3), st.sampled_from([1, 4, 8]))
def test_electrons_are_shared_rightly_with_a_well_behind_a_barrier(depth, width, u):
    levels = np.zeros(11)
    levels[:width], levels[width : width + 3] = -depth, 40
    ints = chain(np.ones(10), levels, u, (3, 2))
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "well", "u", "nelec", "nroots"),
    [((13, 1), [-1.59] * 3, 8, (3, 3), 1), ((7, 2), [-0.62] * 2, 4, (3, 2), 3)],
    ids=["crowded out by localised copies", "no mean-field solution"],
)
def test_a_state_with_another_charge_in_the_well_stays_in_the_search(shape, well, u, nelec, nroots):
    ints = well_behind_a_barrier(shape, [*well, 40, 40], u, nelec)
    expected = full_ci(ints, nroots).energies
    assert gpuci.select(ints, nroots=nroots).energies == pytest.approx(expected, abs=1e-3)


def diatomic(atoms, spin, symmetry, frozen, active, basis="sto-3g", method="RHF"):
    pyscf = pytest.importorskip("pyscf")
    molecule = pyscf.gto.M(atom=atoms, basis=basis, spin=spin, symmetry=symmetry, verbose=0)
    mean_field = getattr(pyscf.scf, method)(molecule).run(max_cycle=25)
    return gpuci.Integrals.from_pyscf(mean_field, frozen=frozen, active=active)


@pytest.mark.parametrize(
    ("atoms", "spin", "symmetry", "frozen", "active"),
    [("Ni 0 0 0; H 0 0 2.61", 1, False, 10, 9), ("Cu 0 0 0; N 0 0 2.44", 0, "C2v", 11, 11)],
    ids=["NiH", "CuN"],
)
def test_a_coarse_threshold_finds_the_lowest_state_too(atoms, spin, symmetry, frozen, active):
    ints = diatomic(atoms, spin, symmetry, frozen, active, method="UHF")
    result = gpuci.select(ints, epsilon=2e-3)
    assert result.energies == pytest.approx(full_ci(ints).energies, abs=4e-3)


def test_a_state_one_excitation_within_the_d_shell_away_is_found():
    ints = diatomic("Mn 0 0 0; F 0 0 1.58", 0, False, 11, 10)
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


@pytest.mark.parametrize(
    "molecule",
    [
        ("Cu 0 0 0; N 0 0 2.0", 4, False, 10, 11),
        ("Mn 0 0 0; C 0 0 2.05", 5, "C2v", 11, 10, "3-21g", "UHF"),
        ("Ni 0 0 0; H 0 0 2.42", 1, False, 10, 9, "sto-3g", "UHF"),
    ],
    ids=["CuN", "MnC", "NiH"],
)
def test_a_state_of_many_configurations_is_not_dropped_for_a_compact_one(molecule, monkeypatch):
    ints, seeds = diatomic(*molecule), iter(range(6))
    monkeypatch.setattr(
        starts, "search", lambda plan, *x: root_search.search(replace(plan, seed=next(seeds)), *x)
    )
    energies = [gpuci.select(ints).energies[0] for _ in range(6)]
    assert energies == pytest.approx([full_ci(ints).energies[0]] * 6, abs=1e-3)


def test_a_septet_in_unrestricted_orbitals_survives_its_first_small_space():
    ints = diatomic("Co 0 0 0; F 0 0 2.59", 0, "C2v", 10, 11, method="UHF")
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


def test_the_sum_of_two_resonance_structures_that_each_lie_too_high_is_found():
    ints = diatomic("N 0 0 0; O 0 0 1.73", 5, False, 3, 11, "3-21g", "UHF")
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=2e-4)


def test_a_slowly_converging_singlet_keeps_its_place():
    ints = diatomic("Mn 0 0 0; N 0 0 2.01", 0, False, 11, 10)
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_infinite_correction_of_a_high_state_raises_no_doubt():
    ints = chain([1, 1e-5, 1e-5, 1e-4, 1], [0, 0, 0, 4, 2, 2], 2, (1, 3))
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-6)


@pytest.mark.parametrize("distance", [1.61, 1.74])
def test_a_state_one_spin_flip_away_is_found(distance):
    ints = diatomic(f"Co 0 0 0; H 0 0 {distance}", 0, False, 10, 9)
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


@pytest.mark.parametrize("unit", [1, 27.211], ids=["hartree", "eV"])
def test_one_wave_of_starts_is_enough_only_below_a_wide_gap(monkeypatch, unit):
    calls, waves = [], []
    monkeypatch.setattr(root_search, "relax", lambda *x: calls.append(x) or relax(*x))
    for ints in gpuci.read_fcidump(N2), diatomic("Sc 0 0 0; F 0 0 1.87", 0, False, 10, 10):
        gpuci.select(ints * unit, epsilon=1e-2 * unit)
        waves.append(len(calls) - 1)  # The first call relaxes the reference.
        calls.clear()
    assert waves[0] == 1 and waves[1] >= SETTINGS.idle_waves


def test_a_round_has_places_for_other_occupations_and_spins():
    def contestant(alpha, beta):
        states = SectorStates(0, gpuci.Determinants([alpha], [beta], 8), np.zeros(1), np.eye(1))
        return Contestant(states, 0, np.zeros(1), None, (3, 3))

    # These arrange six spins on the same orbitals. Three others come last in energy.
    alike = [contestant(x, 63 - x) for x in range(64) if x.bit_count() == 3]
    others = [contestant(7, 0b1011000), contestant(7, 0b10011000), contestant(15, 0b110000)]
    chosen = chosen_to_grow(SimpleNamespace(settings=SETTINGS, nroots=1), alike + others, 8)
    assert sorted(chosen) == [0, 1, 2, 3, 4, 20, 21, 22]


def test_the_lowest_spin_of_two_weakly_coupled_atoms_is_found():
    ints = diatomic("N 0 0 0; N 0 0 2.67", 2, False, 3, 10, "3-21g")
    assert gpuci.select(ints).energies == pytest.approx(full_ci(ints).energies, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_lowest_singles_of_a_determinant_are_those_of_lowest_energy(kind):
    ints = random_integrals(*sizes_of(kind), kind)[0]
    start = random_list(ints.norb, ints.nelec, 1)
    solution = MeanField.of(occupations(start))
    found = lowest_singles(FockBuilder(ints.tables), solution, 4, [ints.nelec])
    energies = [gpuci.Hamiltonian(ints, x.leading_determinant).diagonal()[0] for x in found]
    singles = gpuci.Hamiltonian(ints, gpuci.excitation_space(start, level=1)[1:]).diagonal()
    assert energies == pytest.approx(np.sort(singles.real)[:4], abs=1e-10)


@pytest.mark.parametrize("nelec", [(4, 1), (2, 3)])
def test_the_lowest_spin_flips_of_a_determinant_are_those_of_lowest_energy(nelec):
    ints, start = random_integrals(6, (3, 2))[0], random_list(6, (3, 2), 1)
    found = lowest_singles(FockBuilder(ints.tables), MeanField.of(occupations(start)), 4, [nelec])
    energies = [gpuci.Hamiltonian(ints, x.leading_determinant).diagonal()[0] for x in found]
    space = random_list(6, nelec, 10**6)
    flips = space[np.flatnonzero((occupations(space) != occupations(start)).sum(axis=1) == 2)]
    assert energies == pytest.approx(np.sort(gpuci.Hamiltonian(ints, flips).diagonal())[:4])


def test_a_short_series_is_checked_in_a_larger_space():
    ints = diatomic("Fe 0 0 0; H 0 0 2.35", 1, "C2v", 10, 9)
    stages = gpuci.select(ints, epsilon=[8e-3, 4e-3, 2e-3, 1e-3]).stages
    limit, exact = gpuci.extrapolate([gpuci.pt2(ints, x) for x in stages]), full_ci(ints).energies
    assert -1e-9 < stages[-1]._bounds - exact < (stages[-1].energies - exact) / 10
    assert abs(limit.energies - exact) < 2 * limit.errors


def test_the_check_of_a_lattice_grows_for_as_long_as_it_gains():
    ints = well_behind_a_barrier((8, 2), [-0.63, -0.63, 40], 4, (2, 2))
    result, exact = gpuci.select(ints, epsilon=[4e-3, 2e-3, 1e-3]), full_ci(ints).energies
    assert -1e-9 < result._bounds - exact < 1e-5


def test_a_root_of_impure_spin_gets_an_error_bar_as_wide_as_its_threshold():
    ints = well_behind_a_barrier((6, 2), [-1.53, -1.53, 40], 8, (3, 3))
    # Where the search goes depends on the rounding of BLAS, so the state is given.
    start = gpuci.Determinants([0b100010001000], [0b100000101], 12)
    with pytest.warns(UserWarning, match="no pure spin"):
        result = gpuci.select(ints, epsilon=[8e-3, 4e-3, 2e-3, 1e-3], start=start, search=False)
    limit = gpuci.extrapolate([gpuci.pt2(ints, stage) for stage in result.stages])
    assert limit.errors >= 1e-3
    assert abs(limit.energies - full_ci(ints).energies) < 5 * limit.errors


def test_a_limit_above_an_energy_of_the_search_gets_a_bar_to_match(tmp_path):
    ints = well_behind_a_barrier((8, 2), [-1.0, -1.0, 40], 4, (2, 2))
    options = {"epsilon": [8e-3, 4e-3, 2e-3, 1e-3], "checkpoint": gpuci.Checkpoint(tmp_path / "c")}
    exact = full_ci(ints).energies
    computed, restored = (gpuci.select(ints, **options).stages for _ in range(2))
    assert computed[-1]._bounds == restored[-1]._bounds >= tuple(exact)
    # How low the search gets depends on the rounding of BLAS, so its energy is given.
    with pytest.warns(UserWarning, match="not yet on a line"):
        points = [gpuci.pt2(ints, replace(stage, _bounds=tuple(exact))) for stage in restored]
        limit = gpuci.extrapolate(points)
    assert abs(limit.energies - exact) < 2 * limit.errors


def test_the_bound_of_any_stage_widens_the_bar():
    ints = gpuci.read_fcidump(N2)
    stages = gpuci.select(ints, epsilon=[1e-2, 3e-3, 1e-3]).stages
    points, bound = [gpuci.pt2(ints, x) for x in stages], stages[-1].energies[0] - 0.01
    with pytest.warns(UserWarning, match="not yet on a line"):
        limit = gpuci.extrapolate([replace(points[0], _bounds=(bound,)), *points[1:]])
    assert limit.errors >= limit.energies - bound > 0.009


def test_the_bar_of_a_complete_space_covers_the_error_of_the_solver():
    ints = random_integrals(6, (3, 2))[0]
    stages = gpuci.select(ints, epsilon=[0.1, 0.03, 0]).stages
    limit = gpuci.extrapolate([gpuci.pt2(ints, x) for x in stages])
    exact = np.linalg.eigvalsh(gpuci.Hamiltonian(ints, gpuci.fci_space(6, (3, 2))).to_dense())[0]
    assert abs(limit.energies - exact) < 5 * limit.errors < 1e-8


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([None, 40]), st.integers(1, 2))
def test_a_search_never_ends_above_its_own_start(seed, cap, nroots):
    ints = random_integrals(6, (3, 3), seed=seed)[0]
    options = {"epsilon": 0.05, "max_determinants": cap, "nroots": nroots}
    options["start"] = random_list(6, (3, 3), 4, seed)
    searched, followed = (gpuci.select(ints, search=x, **options) for x in (True, False))
    assert searched.energies.sum() <= followed.energies.sum() + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_a_mean_field_solution_has_the_energy_of_its_determinant(kind):
    ints = random_integrals(*sizes_of(kind), kind)[0]
    start = random_list(ints.norb, ints.nelec, 1)
    first = MeanField.of(occupations(start))
    (found,) = relax(FockBuilder(ints.tables), SETTINGS, 1e-8, np.zeros(ints.norb), [first])
    rotated = ints.transform(found.orbitals[0] if kind == "spinor" else found.orbitals)
    det = gpuci.Determinants(*([(1 << count) - 1] for count in ints.nelec), ints.norb)
    energy = gpuci.matrix_elements(rotated, det, det).item().real
    assert found.energy + ints.core == pytest.approx(energy, abs=1e-9)
    assert energy < gpuci.matrix_elements(ints, start, start).item().real


@pytest.mark.parametrize(("high", "low"), [((4, 1), (3, 2)), ((5, 1), (3, 3)), ((1, 4), (2, 3))])
def test_lowering_sz_keeps_an_eigenstate(high, low):
    ints = random_integrals(6, low)[0]
    state = gpuci.solve(gpuci.Hamiltonian(ints, random_list(6, high, 10**6)))
    lowered = Contestant(SectorStates.of(0, state), 0, np.zeros(1), None, low).lowered
    assert lowered.determinants.nelec == low
    vector = lowered.vectors[0]
    image = gpuci.Hamiltonian(ints, lowered.determinants) @ vector
    np.testing.assert_allclose(image, state.energies[0] * vector, atol=1e-5)
    assert np.linalg.norm(vector) == pytest.approx(1)


def test_a_cap_is_spent_nearly_as_well_as_the_exact_state_would_spend_it(monkeypatch):
    ints, sizes, diagonalise = gpuci.read_fcidump(N2), [], trimming.diagonalise
    monkeypatch.setattr(
        trimming, "diagonalise", lambda *x: sizes.append(len(x[1])) or diagonalise(*x)
    )
    result = gpuci.select(ints, epsilon=0, max_determinants=100, search=False)
    assert 100 < max(sizes) <= 300
    exact = full_ci(ints)
    heaviest = exact.determinants[np.argsort(-np.abs(exact.vectors[0]))[:100]]
    best = gpuci.solve(gpuci.Hamiltonian(ints, heaviest)).energies[0] - exact.energies[0]
    assert result.energies[0] - exact.energies[0] < 1.1 * best


@given(st.lists(st.floats(width=32, allow_nan=False) | st.sampled_from([-1.0, 0.0, 1.0])))
def test_scores_are_ranked_as_by_a_stable_sort(values):
    values = np.array(values, np.float32)
    assert growth._stable_order(values).tolist() == np.argsort(values, kind="stable").tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_every_backend_trims_alike(backend, kind):
    ints = random_integrals(*((7, (3, 0)) if kind == "spinor" else (4, (2, 2))), kind)[0]
    options = {"epsilon": 0, "max_determinants": 12, "search": False}
    result = gpuci.select(ints, backend=backend, **options)
    assert (result.backend, len(result.determinants)) == (backend, 12)
    assert result.energies == pytest.approx(gpuci.select(ints, **options).energies, abs=1e-9)
    own = gpuci.Hamiltonian(ints, result.determinants).to_dense()
    assert result.energies[0] == pytest.approx(np.linalg.eigvalsh(own)[0], abs=1e-9)


@pytest.mark.parametrize("doubt", ["far from converged", "no pure spin", "further state"])
def test_a_doubt_is_in_the_notes_the_warnings_and_the_json(doubt, tmp_path):
    ints = gpuci.hubbard(10, u=4.0, nelec=(5, 5))
    with pytest.warns(UserWarning, match=doubt):
        result = gpuci.select(ints, max_determinants=200)
    assert any(doubt in note for note in result.notes)
    gpuci.write_fcidump(tmp_path / "FCIDUMP", ints)
    outcome = run("select", tmp_path / "FCIDUMP", "--max-dets", 200, "--json")
    assert any(doubt in note for note in outcome.report["notes"])
    assert outcome.err.count(doubt) == 1

"""The second-order correction, its error bar, and the extrapolation."""

import re
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.locations import ROOT
from support.oracles import by_operators
from support.problems import KINDS, random_integrals, random_list

import gpuci
from gpuci.selected.result import Correction

N2 = ROOT / "examples" / "n2.fcidump"
N2_FCI = -107.6528287306  # PySCF


def brute_force(matrix, size, vector, epsilon):
    energy = (vector.conj() @ matrix[:size, :size] @ vector).real
    terms = matrix[size:, :size] * vector
    sums = np.where(np.abs(terms) > epsilon, terms, 0).sum(axis=1)
    return energy, np.sum(np.abs(sums) ** 2 / (energy - matrix.diagonal()[size:].real))


@pytest.mark.parametrize("epsilon", [0.0, 0.03])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_the_brute_force_sum(backend, kind, epsilon):
    norb, nelec = (7, (3, 0)) if kind == "spinor" else (4, (2, 2))
    ints, raw = random_integrals(norb, nelec, kind)
    dets = random_list(norb, nelec, 100)
    matrix = by_operators(raw, dets, dets)
    result = gpuci.solve(gpuci.Hamiltonian(ints, dets[:12]), nroots=2)
    pt = gpuci.pt2(ints, result, epsilon=epsilon, backend=backend)
    energies, corrections = np.array(
        [brute_force(matrix, 12, v, epsilon) for v in result.vectors]
    ).T
    np.testing.assert_allclose(pt.corrections, corrections, rtol=1e-9)
    np.testing.assert_allclose(pt.energies, energies + corrections, rtol=1e-9)
    assert pt.errors.tolist() == [0, 0]


def test_any_wave_function_is_normalised_and_gets_its_own_energy(backend):
    ints, raw = random_integrals(4, (2, 1))
    dets, vector = random_list(4, (2, 1), 100), np.array([0.6, 0, 0.48j, -0.64])
    state = SimpleNamespace(determinants=dets[:4], vectors=3 * vector)
    pt = gpuci.pt2(ints, state, epsilon=0.02, backend=backend)
    expected = brute_force(by_operators(raw, dets, dets), 4, vector, 0.02)
    np.testing.assert_allclose([pt.variational[0], pt.corrections[0]], expected, rtol=1e-10)


def test_a_result_of_other_integrals_gets_the_energy_of_these():
    (ints, raw), (other, _) = (random_integrals(4, (2, 1), seed=seed) for seed in (0, 1))
    dets = random_list(4, (2, 1), 100)
    result = gpuci.solve(gpuci.Hamiltonian(other, dets[:6]))
    expected = brute_force(by_operators(raw, dets, dets), 6, result.vectors[0], 1e-7)
    assert gpuci.pt2(ints, result).energies[0] == pytest.approx(sum(expected), rel=1e-10)


def test_a_degenerate_neighbour_is_an_error(backend):
    ints = gpuci.hubbard(4, u=0.0, nelec=(1, 1))
    state = SimpleNamespace(determinants=gpuci.lowest_determinant(ints), vectors=[1.0])
    with pytest.raises(gpuci.InputError, match="diverges"):
        gpuci.pt2(ints, state, backend=backend)


@cache
def water():
    """6-31G with a frozen core, in about 4,000 determinants."""
    pyscf = pytest.importorskip("pyscf")
    atoms = "O 0 0 0; H 0 0.9 0.7; H 0 -0.9 0.7"
    field = pyscf.M(atom=atoms, basis="6-31g", symmetry=True, verbose=0).RHF().run()
    ints = gpuci.Integrals.from_pyscf(field, frozen=1)
    return ints, gpuci.select(ints, epsilon=3e-4)


def test_the_memory_budget_changes_nothing():
    ints, result = water()
    ample = gpuci.pt2(ints, result, backend="native")
    scarce = gpuci.pt2(ints, result, max_memory=2e6, backend="native")
    assert scarce.corrections == ample.corrections
    with pytest.raises(gpuci.TooLargeError, match=r"max_memory is 100\.0 kB; raise it"):
        gpuci.pt2(ints, result, max_memory=1e5)


def test_the_error_bar_covers_the_exact_sum_as_often_as_it_should():
    ints, result = water()
    exact = gpuci.pt2(ints, result, epsilon=1e-8).corrections[0]
    runs = [gpuci.pt2(ints, result, epsilon=1e-8, target_error=1e-3, seed=s) for s in range(100)]
    values, errors = np.array([[run.corrections[0], run.errors[0]] for run in runs]).T
    assert (errors > 0).all()
    # Three standard deviations around 68 and 95 of 100.
    assert 54 <= (np.abs(values - exact) < errors).sum() <= 82
    assert (np.abs(values - exact) < 2 * errors).sum() >= 89
    assert abs(values.mean() - exact) < 3 * values.std() / 10
    assert gpuci.pt2(ints, result, epsilon=1e-8, target_error=1e-3, seed=7).corrections == values[7]


def test_the_target_error_is_met():
    ints, result = water()
    exact = gpuci.pt2(ints, result).corrections[0]
    for target in (1e-4, 2e-5, 1e-9):
        pt = gpuci.pt2(ints, result, target_error=target)
        assert pt.errors[0] <= target
        assert abs(pt.corrections[0] - exact) <= 4 * pt.errors[0]


def test_every_backend_draws_the_same_sample(backend):
    ints, _ = random_integrals(30, (3, 0))
    dets = random_list(30, (3, 0), 1300)
    state = SimpleNamespace(determinants=dets, vectors=np.random.default_rng(0).normal(size=1300))
    options = {"epsilon": 1e-3, "target_error": 1e9, "seed": 3}
    ours, reference = (gpuci.pt2(ints, state, **options, backend=b) for b in (backend, "native"))
    assert ours.errors[0] > 0
    np.testing.assert_allclose(ours.energies, reference.energies, rtol=1e-8)
    np.testing.assert_allclose(ours.errors, reference.errors, rtol=1e-8)


@cache
def nitrogen_points():
    ints = gpuci.read_fcidump(N2)
    result = gpuci.select(ints, epsilon=[1e-2, 5e-3, 2e-3, 1e-3])
    return [gpuci.pt2(ints, stage) for stage in result.stages]


def test_extrapolation_brackets_full_ci():
    limit = gpuci.extrapolate(nitrogen_points())
    assert abs(limit.energies[0] - N2_FCI) < 2 * limit.errors[0] < 1e-4


def point(correction, total, error=0.0):
    values = np.array([[total - correction], [correction], [error]])
    return Correction(variational=values[0], corrections=values[1], errors=values[2], dimension=1)


def test_extrapolation_is_a_weighted_line_whose_uncertainty_sees_curvature_and_noise():
    x = np.array([-0.08, -0.04, -0.02, -0.01])
    y = -5 + 0.1 * x + 2 * x**2
    curved = gpuci.extrapolate(map(point, x, y))
    slope, limit = np.polyfit(x, y, 1, w=1 / -x)
    np.testing.assert_allclose([curved.energies[0], curved._slopes[0]], [limit, slope], rtol=1e-10)
    assert abs(limit + 5) <= curved.errors[0] < 2 * abs(limit + 5)
    # Even on a flat line, the orders beyond the second leave a part of the least correction.
    assert 1e-4 < gpuci.extrapolate([point(c, -5.0) for c in x]).errors[0] < 1e-3
    assert gpuci.extrapolate([point(c, -5.0, 1e-3) for c in x]).errors[0] > 1e-3
    assert gpuci.extrapolate([point(-0.1, -4), point(0, -5), point(0, -5)]).energies == -5


def test_points_that_are_off_a_line_are_warned_of_and_widen_the_bar():
    x = np.array([-0.08, -0.04, -0.02, -0.01])
    with pytest.warns(UserWarning, match="not yet on a line"):
        limit = gpuci.extrapolate(map(point, x, [-5, -5, -5.001, -5.03]))
    assert limit.errors[0] > abs(limit.energies[0] + 5.03) > 0.005


def test_states_are_followed_by_their_overlaps():
    ints = gpuci.read_fcidump(N2)
    stages = gpuci.select(ints, epsilon=[1e-2, 5e-3, 2e-3], nroots=2, spin=0, irrep=1).stages
    expected = gpuci.extrapolate([gpuci.pt2(ints, stage) for stage in stages])
    swapped = SimpleNamespace(determinants=stages[1].determinants, vectors=stages[1].vectors[::-1])
    limit = gpuci.extrapolate([gpuci.pt2(ints, x) for x in (stages[0], swapped, stages[2])])
    np.testing.assert_allclose(limit.energies, expected.energies, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_variance_is_that_of_the_full_matrix(backend, kind):
    ints, raw = random_integrals(*((7, (3, 0)) if kind == "spinor" else (4, (2, 2))), kind)
    every, rng = random_list(ints.norb, ints.nelec, 10**6), np.random.default_rng(0)
    vectors = rng.normal(size=(2, 9)) + 1j * rng.normal(size=(2, 9))
    state = SimpleNamespace(determinants=every[:9], vectors=vectors)
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    images = units @ by_operators(raw, every, every[:9]).T
    expected = np.vecdot(images, images).real - np.vecdot(units, images[:, :9]).real ** 2
    np.testing.assert_allclose(gpuci.variance(ints, state, backend=backend), expected, rtol=1e-10)


@pytest.mark.parametrize("count", [0, 2, 3])
def test_extrapolation_needs_three_different_spaces(count):
    with pytest.raises(gpuci.InputError, match=r"three|list"):
        gpuci.extrapolate([point(-0.1, -5.0)] * count)


def test_a_coarse_pt2_threshold_does_not_pass_for_convergence():
    ints = gpuci.read_fcidump(N2)
    stages = gpuci.select(ints, epsilon=[2e-2, 1e-2, 3e-3]).stages
    with pytest.warns(UserWarning, match="not well below"):
        gpuci.pt2(ints, stages[-1], epsilon=3e-3)
    with pytest.warns(UserWarning, match="not well below"):
        points = [gpuci.pt2(ints, stage, epsilon=0.1) for stage in stages]
    with pytest.raises(gpuci.InputError, match="vanishes"):
        gpuci.extrapolate(points)


def test_plot(tmp_path, monkeypatch):
    gpuci.plot_convergence(nitrogen_points(), tmp_path / "n2.svg")
    assert "limit -107.652" in (tmp_path / "n2.svg").read_text(encoding="utf-8")
    gpuci.plot_convergence(nitrogen_points()[:1], tmp_path / "n2.png")
    assert (tmp_path / "n2.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(gpuci.InputError, match="must end in"):
        gpuci.plot_convergence(nitrogen_points(), tmp_path / "n2.txt")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(gpuci.InputError, match="need matplotlib"):
        gpuci.plot_convergence(nitrogen_points(), tmp_path / "n2.png")


def test_the_code_in_the_manual_runs(monkeypatch):
    monkeypatch.chdir(N2.parents[1])
    page, names = Path("docs/selected-ci.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["limit"].energies[0] == pytest.approx(N2_FCI, abs=5e-5)
    assert names["pt"].errors[0] <= 1e-5

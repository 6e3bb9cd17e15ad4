"""What a release stored opens whole, and its checkpoints save the work that they hold.

A job that silently starts again gives the right answer too. So each checkpoint gets a mark, such as
a thousand more iterations, which only a job that resumes can carry into its result.
"""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import released_jobs as jobs
from numpy.testing import assert_allclose, assert_array_equal
from support.commands import report_of

import gpuci

pytestmark = pytest.mark.filterwarnings("ignore:nroots=")


@pytest.fixture(params=["1794228"])
def stored(request):
    return jobs.HERE / request.param


@pytest.fixture
def marked(stored, tmp_path):
    """A function that copies a checkpoint, lets `mark` change its entries, and opens it."""

    def copy(name, mark=lambda name, facts: None):
        with np.load(stored / f"checkpoint_{name}.npz") as file:
            arrays = dict(file)
        contents = json.loads(str(arrays["contents"]))
        for key, entry in contents["entries"].items():
            mark(key, entry["facts"])
        np.savez(tmp_path / "job.npz", **arrays | {"contents": json.dumps(contents)})
        return gpuci.Checkpoint(tmp_path / "job.npz")

    return copy


def add_iterations(name, facts):
    if name.startswith("solve"):
        facts.get("result", facts)["iterations"] += 1000


def assert_same_space(dets, expected):
    assert (type(dets), dets.norb, dets.nelec) == (type(expected), expected.norb, expected.nelec)
    assert_array_equal(dets.alpha, expected.alpha)
    assert_array_equal(dets.beta, expected.beta)


def assert_eigenstates(ints, state, count):
    matrix = gpuci.matrix_elements(ints, state.determinants, state.determinants, backend="numpy")
    energies = np.linalg.eigvalsh(matrix)[:count]
    assert_allclose(state.vectors @ matrix, energies[:, None] * state.vectors, rtol=0, atol=1e-8)
    return energies


@pytest.mark.parametrize("name", ["list", "product"])
def test_results_and_determinants(stored, name):
    result = gpuci.load(stored / f"result_{name}.npz")
    listed = gpuci.read_wavefunction(stored / f"determinants_{name}.npz")
    for state in (result, listed):
        assert_same_space(state.determinants, jobs.small_spaces()[name])
        energies = assert_eigenstates(jobs.small_integrals(), state, 2)
    assert_allclose(result.energies, energies, rtol=0, atol=1e-10)
    assert result.converged.all() and result.backend == "native" and result.iterations == 1
    assert result.spin_square.shape == result.residuals.shape == (2,)


@pytest.mark.parametrize(("name", "part"), [("matrix", np.triu), ("shards", np.asarray)])
def test_matrices(stored, name, part):
    dets = gpuci.read_determinants(stored / f"{name}.npz")
    expected = part(gpuci.matrix_elements(jobs.small_integrals(), dets, dets, backend="numpy"))
    assert len(dets) == 118
    assert_allclose(gpuci.load_matrix(stored / f"{name}.npz").toarray(), expected, atol=1e-12)


def test_pickles(stored):
    objects, fresh = pickle.loads((stored / "objects.pickle").read_bytes()), jobs.picklable()
    ints, dets = objects["integrals"], objects["list"]
    assert_allclose(ints.eri, fresh["integrals"].eri, atol=1e-13)
    assert_array_equal(objects["operator"].h1, fresh["operator"].h1)
    for name in ("list", "product"):
        assert_same_space(objects[name], fresh[name])
    expected = fresh["hamiltonian"].to_dense()
    assert_allclose(objects["hamiltonian"].to_dense(), expected, atol=1e-12)
    assert_allclose(gpuci.Hamiltonian(ints, dets).to_csr().toarray(), expected, atol=1e-12)
    assert_eigenstates(ints, objects["result"], 1)
    assert_eigenstates(ints, objects["wavefunction"], 2)
    assert [stage.epsilon for stage in objects["selected"].stages] == [2e-2, 6e-3, 2e-3]
    for name in ("iteration", "selected", "round", "correction", "extrapolation"):
        assert type(objects[name]) is type(fresh[name])
        assert_allclose(objects[name].energies, fresh[name].energies, rtol=0, atol=1e-3)
    assert_array_equal(objects["excitations"].phase, fresh["excitations"].phase)
    for name in ("core", "one_electron", "coulomb", "exchange"):
        assert_allclose(
            getattr(objects["energy_parts"], name), getattr(fresh["energy_parts"], name)
        )
    assert repr(objects["checkpoint"]) == repr(fresh["checkpoint"])


@pytest.mark.parametrize("job", [jobs.select_water, jobs.select_nitrogen, jobs.select_lattice])
def test_selection_finds_the_same_states_or_lower_ones(stored, job):
    result, old = job(), gpuci.load(stored / f"{job.__name__}.npz")
    # The search reaches the threshold by another path, so the spaces differ at the margin.
    assert len(result.determinants) == pytest.approx(len(old.determinants), rel=0.05)
    assert (result.energies < old.energies + result.epsilon / 10).all()
    if job is not jobs.select_lattice:  # Its cap is too small to fix the state.
        rows = old.determinants.index(result.determinants)
        assert abs(result.vectors[0] @ (old.vectors[0, rows] * (rows >= 0))) > 0.99


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("solve_list", jobs.solve_list),
        ("solve_product", jobs.solve_product),
        ("solve_spin", jobs.solve_spin),
        ("two_ranks", jobs.solve_product),
    ],
)
def test_a_solve_goes_on_from_its_vectors(marked, name, job):
    steps, first_steps = [], []
    result = job(checkpoint=marked(name, add_iterations), callback=steps.append)
    whole = job(callback=first_steps.append)
    assert_allclose(result.energies, whole.energies, rtol=0, atol=1e-9)
    assert steps[0].number > 1004 and len(steps) < len(first_steps)
    assert steps[0].residuals[0] < first_steps[0].residuals[0] / 3


def test_a_finished_solve(marked):
    result = jobs.solve_product(checkpoint=marked("solve_finished", add_iterations))
    assert result.iterations > 1000
    assert_allclose(result.energies, jobs.solve_product().energies, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["select_searching", "select_finished"])
def test_a_selection_skips_its_finished_rounds(stored, marked, name):
    rounds, all_rounds = [], []
    result = jobs.select_nitrogen(checkpoint=marked(name), callback=rounds.append)
    jobs.select_nitrogen(callback=all_rounds.append)
    assert len(rounds) < len(all_rounds) and bool(rounds) == (name == "select_searching")
    expected = gpuci.load(stored / "select_nitrogen.npz")
    assert_same_space(result.determinants, expected.determinants)
    assert_allclose(result.energies, expected.energies, rtol=0, atol=1e-9)
    assert [stage.epsilon for stage in result.stages] == [1e-2, 1e-3]


def test_a_selection_keeps_its_stages_and_the_solve_under_way(stored, marked):
    def mark(name, facts):
        add_iterations(name, facts)
        if name == "selection":
            facts["stages"][0]["iterations"] += 2000

    result = jobs.select_water(checkpoint=marked("select_solving", mark))
    assert [stage.iterations // 1000 for stage in result.stages] == [2, 1]
    expected = gpuci.load(stored / "select_water.npz")
    assert_same_space(result.determinants, expected.determinants)
    assert_allclose(result.energies, expected.energies, rtol=0, atol=1e-9)


def test_a_half_summed_correction(stored, marked):
    def mark(name, facts):
        facts["partial"] -= 1

    state = gpuci.load(stored / "select_water.npz")
    resumed = jobs.pt2_whole(state, checkpoint=marked("pt2_half", mark))
    assert_allclose(resumed.corrections + 1, jobs.pt2_whole(state).corrections, rtol=0, atol=1e-14)


def test_a_half_sampled_correction(stored, marked):
    def mark(name, facts):
        # Of the four sums of a batch, the first is added and the second is subtracted.
        facts["sums"][-4] += 1
        facts["sums"][-3] += 1 - 1.6e-7

    state = gpuci.load(stored / "select_water.npz")
    whole = jobs.pt2_sampled(state)
    resumed = jobs.pt2_sampled(state, checkpoint=marked("pt2_sampled", mark))
    assert whole.errors[0] > 0
    assert_allclose(resumed.corrections - 1e-8, whole.corrections, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "job", "version"),
    [
        ("pt2_half", jobs.pt2_whole, "hash_version"),
        ("pt2_sampled", jobs.pt2_sampled, "sampling_version"),
    ],
)
def test_sums_of_another_hash_or_sampling_are_done_again(stored, marked, name, job, version):
    def mark(name, facts):
        facts.update({"partial": -1.0, "sums": [-1.0] * len(facts["sums"]), version: 0})

    state = gpuci.load(stored / "select_water.npz")
    resumed = job(state, checkpoint=marked(name, mark))
    assert_allclose(resumed.corrections, job(state).corrections, rtol=0, atol=1e-13)


def test_each_format_has_its_own_version(stored, tmp_path):
    plain = gpuci.load(stored / "result_list.npz")
    gpuci.save(tmp_path / "result.npz", replace(plain, rotation=np.eye(plain.determinants.norb)))
    dets = gpuci.read_determinants(tmp_path / "result.npz")
    gpuci.write_determinants(tmp_path / "list.npz", dets)
    with np.load(tmp_path / "result.npz") as result, np.load(tmp_path / "list.npz") as listed:
        assert (result["format_version"], listed["format_version"]) == (2, 1)
        np.savez(tmp_path / "newer.npz", **dict(listed) | {"format_version": 2})
    with pytest.raises(gpuci.InputError, match="version is 2, but this gpuci reads up to 1"):
        gpuci.read_determinants(tmp_path / "newer.npz")


def test_the_command_keeps_a_selection_and_its_corrections(stored, marked, tmp_path):
    def mark(name, facts):
        if name.startswith("pt2"):
            facts["sums"][0] -= 1e-6

    job = *jobs.SELECT_AND_PT2, "--checkpoint", tmp_path / "job.npz"
    marked("command")
    expected = report_of(*job)
    assert expected["energies"] == pytest.approx(report_of(*job[:-2])["energies"], abs=1e-5)
    marked("command", mark)
    resumed = report_of(*job)
    assert resumed["pt2"]["corrections"] == pytest.approx(
        [expected["pt2"]["corrections"][0] - 1e-6], abs=1e-10
    )

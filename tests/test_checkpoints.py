"""Checkpoints within one process. Real kills are in test_checkpoint_kills.py."""

import errno
import itertools
import json
import os
import shutil
import signal
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from commands import N2, assert_refused, report_of, run
from problems import random_integrals

import gpuci
from gpuci.backends.native.explorer import NativeExplorer
from gpuci.io import checkpoints

DATA = Path(__file__).parent / "data"
SMALL = ("--frozen", 3, "--active", 7)


class Stopped(Exception):
    pass


def stop_after(count):
    calls = itertools.count(1)

    def callback(_):
        if next(calls) == count:
            raise Stopped

    return callback


def in_pieces(function, path, steps):
    """Stop after every few callbacks and begin again. Returns the result and the runs it took."""
    for runs in range(1, 400):
        try:
            return function(checkpoint=gpuci.Checkpoint(path), callback=stop_after(steps)), runs
        except Stopped:
            pass
    raise AssertionError("the job makes no progress")


def stop_after_saves(monkeypatch, count):
    write, counted = checkpoints.write_checkpoint, stop_after(count)
    monkeypatch.setattr(checkpoints, "write_checkpoint", lambda *x: counted(write(*x)))


@pytest.fixture(scope="module")
def n2():
    return gpuci.read_fcidump(N2)


@pytest.fixture(scope="module")
def hamiltonian(n2):
    ints = n2.active_space(frozen=3)
    return gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec), backend="native")


@pytest.fixture
def unfinished(hamiltonian, tmp_path, iterative):
    path = tmp_path / "job.ckpt"
    with pytest.raises(Stopped):
        gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(path), callback=stop_after(4))
    return path


@pytest.mark.parametrize("kind", ["restricted", "complex"])
def test_a_stopped_solve_resumes(backend, kind, tmp_path, iterative):
    ints, _ = random_integrals(5, (2, 2), kind)
    matrix = gpuci.Hamiltonian(ints, gpuci.fci_space(5, (2, 2))[:40], backend=backend)
    result, _ = in_pieces(lambda **x: gpuci.solve(matrix, **x), tmp_path / "job", 6)
    assert result.energies == pytest.approx(np.linalg.eigvalsh(matrix.to_dense())[:1], abs=1e-9)


@pytest.mark.filterwarnings("ignore:nroots=")
@pytest.mark.parametrize(
    ("options", "steps"),
    [({"irrep": 1}, 1), ({"nroots": 4}, 11), ({"spin": 2}, 5), ({"nroots": 2, "spin": 0}, 7)],
)
def test_a_search_in_pieces_repeats_little(hamiltonian, options, steps, tmp_path, iterative):
    whole = gpuci.solve(hamiltonian, **options)
    path = tmp_path / "job"
    result, runs = in_pieces(lambda **x: gpuci.solve(hamiltonian, **options, **x), path, steps)
    assert result.converged.all()
    assert result.energies == pytest.approx(whole.energies, abs=1e-9)
    assert result.spin_square == pytest.approx(whole.spin_square, abs=1e-5)
    assert 2 < runs <= (3 if steps == 1 else 1.3) * whole.iterations / steps + 1


def test_a_lower_state_is_still_found_after_resuming(hamiltonian, tmp_path, iterative):
    energies, vectors = np.linalg.eigh(hamiltonian.to_dense())
    result, _ = in_pieces(
        lambda **x: gpuci.solve(hamiltonian, guess=vectors[:, 5], **x), tmp_path / "job", 9
    )
    assert result.energies[0] == pytest.approx(energies[0], abs=1e-9)


def test_the_iteration_limit_counts_over_all_runs(hamiltonian, tmp_path, iterative):
    with pytest.warns(gpuci.ConvergenceWarning):
        whole = gpuci.solve(hamiltonian, irrep=1, max_iterations=3)
    with pytest.warns(gpuci.ConvergenceWarning):
        result, _ = in_pieces(
            lambda **x: gpuci.solve(hamiltonian, irrep=1, max_iterations=3, **x),
            tmp_path / "job",
            1,
        )
    assert result.iterations == pytest.approx(whole.iterations, abs=3)


def test_another_backend_resumes_on_a_list(n2, tmp_path, iterative):
    checkpoint, dets = gpuci.Checkpoint(tmp_path / "job"), gpuci.fci_space(7, (4, 4))[:]
    n2 = n2.active_space(frozen=3)
    with pytest.raises(Stopped):
        matrix = gpuci.Hamiltonian(n2, dets, backend="numpy")
        gpuci.solve(matrix, checkpoint=checkpoint, callback=stop_after(3))
    steps, matrix = [], gpuci.Hamiltonian(n2, dets, backend="native")
    result = gpuci.solve(matrix, checkpoint=checkpoint, callback=steps.append)
    assert steps[0].number == 4
    assert result.energies[0] == pytest.approx(np.linalg.eigvalsh(matrix.to_dense())[0], abs=1e-9)


def test_another_order_of_coordinates_is_refused(hamiltonian, unfinished):
    other = gpuci.Hamiltonian(hamiltonian.integrals, hamiltonian.determinants, backend="numpy")
    with pytest.raises(gpuci.InputError, match=r"backend \(native\)"):
        gpuci.solve(other, checkpoint=gpuci.Checkpoint(unfinished))


def assert_same(result, expected):
    for name in ("energies", "vectors", "spin_square", "residuals", "converged", "iterations"):
        assert np.array_equal(getattr(result, name), getattr(expected, name)), name
    assert result.notes == expected.notes
    assert np.array_equal(result.determinants.alpha, expected.determinants.alpha)
    assert np.array_equal(result.determinants.beta, expected.determinants.beta)


def test_a_finished_solve_gives_its_answer_at_once(hamiltonian, tmp_path, monkeypatch, iterative):
    checkpoint = gpuci.Checkpoint(tmp_path / "job")
    assert_same(first := gpuci.solve(hamiltonian, checkpoint=checkpoint), gpuci.solve(hamiltonian))
    monkeypatch.delattr("gpuci.solver.driver.make_blocks")
    assert_same(gpuci.solve(hamiltonian, checkpoint=checkpoint), first)


@pytest.mark.parametrize(
    "options", [{}, {"nroots": 2, "spin": 0, "irrep": 1}, {"max_determinants": 150}]
)
def test_a_selection_in_pieces_is_the_same(n2, options, tmp_path, monkeypatch):
    def select(**more):
        return gpuci.select(n2, epsilon=[1e-2, 3e-3, 1e-3], **options, **more)

    rounds = []
    whole = select(callback=rounds.append)
    result, runs = in_pieces(select, tmp_path / "job", 1)
    assert runs == len(rounds) + 1
    monkeypatch.delattr("gpuci.selected.api.advance")
    for resumed in (result, select(checkpoint=gpuci.Checkpoint(tmp_path / "job"))):
        for stage, expected in zip(resumed.stages, whole.stages, strict=True):
            assert_same(stage, expected)
            assert stage.epsilon == expected.epsilon


def test_a_selection_resumes_within_its_solves(n2, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuci.selected.resuming._SHORT", 400)
    whole, entries = gpuci.select(n2, epsilon=1e-5), set()
    for _ in range(100):
        with monkeypatch.context() as patch:
            stop_after_saves(patch, 2)
            try:
                checkpoint = gpuci.Checkpoint(tmp_path / "job", every=0)
                result = gpuci.select(n2, epsilon=1e-5, checkpoint=checkpoint)
                break
            except Stopped:
                with np.load(tmp_path / "job") as file:
                    entries |= {name.split("-")[0] for name in file if "/sector" in name}
    assert entries == {"solve"}
    assert result.energies == pytest.approx(whole.energies, abs=1e-8)


def test_finished_corrections_are_kept(tmp_path, monkeypatch):
    job = (
        "select",
        N2,
        "--epsilon",
        "1e-3",
        "--backend",
        "native",
        "--extrapolate",
        "--checkpoint",
        tmp_path / "job",
    )
    first = report_of(*job)
    with monkeypatch.context() as patch:
        patch.delattr(NativeExplorer, "_exploration")
        assert report_of(*job)["stages"] == first["stages"]
    other = report_of(*job, "--pt2", "1e-4")
    assert other["pt2"] == report_of(*job[:-2], "--pt2", "1e-4")["pt2"] != first["pt2"]


def test_one_long_sum_resumes_with_any_memory(n2, tmp_path, monkeypatch):
    result = gpuci.select(n2, epsilon=1e-3, search=False)
    whole = gpuci.pt2(n2, result, epsilon=0, backend="numpy")
    checkpoint, partial_sums = gpuci.Checkpoint(tmp_path / "job", every=0), []
    for memory in itertools.islice(itertools.cycle([None, 7e5]), 100):
        with monkeypatch.context() as patch:
            stop_after_saves(patch, 1)
            try:
                options = {"max_memory": memory, "checkpoint": checkpoint, "backend": "native"}
                resumed = gpuci.pt2(n2, result, epsilon=0, **options)
                break
            except Stopped:
                with np.load(tmp_path / "job") as file:
                    (entry,) = json.loads(str(file["contents"]))["entries"].values()
                partial_sums.append(entry["facts"]["partial"])
    assert resumed.corrections == pytest.approx(whole.corrections, rel=1e-12)
    assert any(whole.corrections[0] * 0.999 < x < 0 for x in partial_sums)
    with pytest.raises(gpuci.InputError, match="other options: epsilon"):
        gpuci.pt2(n2, result, checkpoint=checkpoint)


def test_sampling_resumes_with_the_same_samples(n2, cpu_backend, tmp_path, monkeypatch):
    result = gpuci.select(n2, epsilon=1e-3, search=False)
    monkeypatch.setattr("gpuci.selected.perturbation._BATCHES", 9)
    monkeypatch.setattr("gpuci.selected.perturbation._LEAST_SAMPLE", 5)
    options = {"target_error": 1e-3, "backend": cpu_backend}
    whole = gpuci.pt2(n2, result, **options)
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        stop_after_saves(patch, 20)
        gpuci.pt2(n2, result, checkpoint=gpuci.Checkpoint(tmp_path / "job", every=0), **options)
    resumed = gpuci.pt2(n2, result, checkpoint=gpuci.Checkpoint(tmp_path / "job"), **options)
    assert resumed.corrections == pytest.approx(whole.corrections, rel=1e-12)
    assert resumed.errors == pytest.approx(whole.errors, rel=1e-9) and whole.errors.all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("solve", N2, "--frozen", 3, "--active", 6), "other integrals"),
        (("solve", N2, *SMALL, "--space", "cisd"), "another space"),
        (("solve", N2, *SMALL, "--nelec", "8,6"), "another space"),
        (("solve", N2, *SMALL, "--roots", 2), "--roots 1 there, and 2 here"),
        (("solve", N2, *SMALL, "--spin", 0), "--spin unset there"),
        (("solve", N2, *SMALL, "--tol", 1e-7), "--tol 1e-05 there, and 1e-07 here"),
        (("select", N2, *SMALL), "for solve, not for select"),
    ],
)
def test_another_job_is_refused(unfinished, arguments, cause):
    before = unfinished.read_bytes()
    outcome = run(*arguments, "--checkpoint", unfinished)
    assert_refused(outcome, cause)
    assert str(unfinished) in outcome.err
    assert unfinished.read_bytes() == before


def test_another_selection_is_refused(tmp_path):
    job = "select", N2, "--checkpoint", tmp_path / "job", "--epsilon"
    report_of(*job, "1e-2")
    assert_refused(run(*job, "1e-3"), "epsilon=0.01 there, and 0.001 here")
    assert_refused(run(*job, "1e-2", "--max-dets", 20), "--max-dets unset there")


def test_following_other_states_is_refused(hamiltonian, tmp_path):
    both = gpuci.solve(hamiltonian, nroots=2, irrep=1)
    options = {"epsilon": 1e-2, "search": False, "checkpoint": gpuci.Checkpoint(tmp_path / "job")}
    first, second = (
        SimpleNamespace(determinants=both.determinants, vectors=x[None]) for x in both.vectors
    )
    gpuci.select(hamiltonian.integrals, start=first, **options)
    with pytest.raises(gpuci.InputError, match="other states"):
        gpuci.select(hamiltonian.integrals, start=second, **options)


@pytest.mark.parametrize("part", ["core", "h1", "eri"])
def test_integrals_may_differ_by_rounding_only(part, tmp_path):
    ints, _ = random_integrals(4, (2, 2))

    def solve(change):
        parts = {"core": np.array(ints.core), "h1": ints.h1.copy(), "eri": ints.eri}
        parts[part].reshape(-1)[-1] += change
        changed = gpuci.Integrals(parts["h1"], parts["eri"], core=float(parts["core"]))
        matrix = gpuci.Hamiltonian(changed, gpuci.fci_space(4, (2, 2)))
        return gpuci.solve(matrix, checkpoint=gpuci.Checkpoint(tmp_path / "job"))

    assert_same(solve(0.0), solve(2e-15))
    with pytest.raises(gpuci.InputError, match="other integrals"):
        solve(1e-10)


def rewritten(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    with open(path, "wb") as stream:
        np.savez(stream, **arrays)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(b""), "it is empty"),
        (lambda path: shutil.copy(N2, path), "not a checkpoint"),
        (lambda path: shutil.copy(DATA / "result_version_1.npz", path), "not a checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "damaged"),
        (lambda path: rewritten(path, format_version=2), "install a newer gpuci"),
        (lambda path: rewritten(path, contents="{}"), "damaged"),
        (lambda path: rewritten(path, contents=np.array([{}])), "pickled"),
        (lambda path: rewritten(path, **{"solve/sector0": np.ones((1, 3))}), "damaged"),
    ],
)
def test_other_files_are_refused_and_kept(unfinished, spoil, cause):
    spoil(unfinished)
    before = unfinished.read_bytes()
    assert_refused(run("solve", N2, *SMALL, "--checkpoint", unfinished), cause)
    assert unfinished.read_bytes() == before


def test_no_flipped_bit_changes_the_answer(hamiltonian, tmp_path):
    path, rng, refused = tmp_path / "job", np.random.default_rng(0), 0
    expected = gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(path))
    sound = path.read_bytes()
    for place in [*rng.integers(len(sound), size=30), *range(-600, 0, 19)]:
        spoiled = bytearray(sound)
        spoiled[place] ^= 1 << rng.integers(8)
        path.write_bytes(spoiled)
        try:
            assert_same(gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(path)), expected)
        except gpuci.InputError as error:
            refused += str(path) in str(error)
        assert path.read_bytes() == spoiled
    assert refused > 30


def test_bad_options_are_refused(hamiltonian, tmp_path):
    job, path = ("solve", N2, *SMALL), tmp_path / "job"
    assert_refused(run(*job, "--checkpoint-every", 5), "needs --checkpoint")
    assert_refused(run(*job, "--checkpoint", path, "--checkpoint-every", "5m"), "seconds")
    assert_refused(run(*job, "--checkpoint", path, "-o", path), "also uses it")
    assert_refused(run(*job, "--checkpoint", tmp_path), "folder")
    os.mkfifo(path)
    assert_refused(run(*job, "--checkpoint", path), "not a regular file")
    with pytest.raises(gpuci.InputError, match=r"gpuci\.Checkpoint\(path\)"):
        gpuci.solve(hamiltonian, checkpoint=str(path))
    with pytest.raises(gpuci.InputError, match="No such file"):
        gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / "no" / "job"))
    with pytest.raises(gpuci.InputError, match="every"):
        gpuci.Checkpoint(path, every=-1)


def test_a_full_disk_loses_neither_the_file_nor_the_job(hamiltonian, unfinished, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = unfinished.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="not saved.*No space left") as warned:
        result = gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(unfinished, every=0))
    assert len(warned) == 1
    assert result.energies == pytest.approx(gpuci.solve(hamiltonian).energies, abs=1e-9)
    assert unfinished.read_bytes() == before
    assert list(unfinished.parent.iterdir()) == [unfinished]


def test_the_interval_is_kept(hamiltonian, tmp_path, monkeypatch, iterative):
    saves = []
    monkeypatch.setattr(checkpoints, "write_checkpoint", lambda *x: saves.append(x))
    gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / "job", every=1e6))
    assert len(saves) == 1
    result = gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / "job", every=0))
    assert len(saves) > result.iterations > 10


def test_handlers_are_put_back_and_threads_need_none(hamiltonian, tmp_path):
    def solve(name):
        results.append(gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(tmp_path / name)))

    results, numbers = [], (signal.SIGINT, signal.SIGTERM)
    before = list(map(signal.getsignal, numbers))
    solve("main")
    (thread := threading.Thread(target=solve, args=["thread"])).start()
    thread.join()
    assert list(map(signal.getsignal, numbers)) == before
    assert_same(*results)


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("solve", ("solve", N2, "--space", "cisdtq")),
        ("select", ("select", N2, "--epsilon", "1e-3")),
    ],
)
def test_version_1_files_still_resume(name, job, tmp_path):
    shutil.copy(DATA / f"checkpoint_{name}_version_1.npz", tmp_path / "job")
    outcome = run(*job, "--checkpoint", tmp_path / "job", "--json")
    assert "resuming from" in outcome.err
    accuracy = 1e-9 if name == "solve" else 1e-4
    assert outcome.report["energies"] == pytest.approx(report_of(*job)["energies"], abs=accuracy)

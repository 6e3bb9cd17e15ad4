"""Which files a job resumes from, and what it leaves of those that it refuses."""

import errno
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.commands import N2, assert_refused, report_of, run
from support.locations import ROOT
from support.problems import random_integrals
from support.stopping import Stopped, assert_same, small_hamiltonian, stop_after

import gpuci
from gpuci.checkpoint.fingerprint import identify

DATA = ROOT / "tests/data"
SMALL = ("--frozen", 3, "--active", 7)


@pytest.fixture(scope="module")
def hamiltonian():
    return small_hamiltonian()


@pytest.fixture
def unfinished(hamiltonian, tmp_path, iterative):
    path = tmp_path / "job.ckpt"
    with pytest.raises(Stopped):
        gpuci.solve(hamiltonian, checkpoint=gpuci.Checkpoint(path), callback=stop_after(4))
    return path


def test_another_order_of_coordinates_is_refused(hamiltonian, unfinished):
    other = gpuci.Hamiltonian(hamiltonian.integrals, hamiltonian.determinants, backend="numpy")
    with pytest.raises(gpuci.InputError, match=r"backend \(native\)"):
        gpuci.solve(other, checkpoint=gpuci.Checkpoint(unfinished))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("solve", N2, "--frozen", 3, "--active", 6), "other integrals"),
        (("solve", N2, *SMALL, "--space", "cisd"), "another space"),
        (("solve", N2, *SMALL, "--nelec", "8,6"), "another space"),
        (("solve", N2, *SMALL, "--roots", 2), "--roots 1 there, and 2 here"),
        (("solve", N2, *SMALL, "--spin", 0), "--spin unset there"),
        (("solve", N2, *SMALL, "--tol", 1e-7), "--tol 1e-05 there, and 1e-07 here (to build on"),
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
    assert_refused(run(*job, "1e-3"), "--epsilon 0.01 there, and 0.001 here")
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


def test_the_rounding_of_a_norm_is_no_other_job(hamiltonian):
    """That of a table of 10⁷ integrals changes with the number of threads."""
    job = identify("solve", hamiltonian.integrals, hamiltonian.determinants, {})
    sketches = [[norm * (1 + 1e-12), *sums] for norm, *sums in job.sketches]
    assert job.difference(replace(job, sketches=sketches)) is None


def test_of_two_jobs_that_start_together_the_first_to_save_keeps_the_file(hamiltonian, tmp_path):
    checkpoint, written = gpuci.Checkpoint(path := tmp_path / "job", every=1e6), []

    def other_job(step):
        if not written:
            gpuci.solve(hamiltonian, irrep=1, checkpoint=checkpoint)
            written.append(path.read_bytes())

    with pytest.warns(UserWarning, match="not saved: another job has written"):
        result = gpuci.solve(hamiltonian, checkpoint=checkpoint, callback=other_job)
    assert_same(result, gpuci.solve(hamiltonian))
    assert [path.read_bytes()] == written


def test_a_checkpoint_is_not_taken_for_a_result(unfinished):
    with pytest.raises(gpuci.InputError, match=r"it is a checkpoint; .* -o FILE"):
        gpuci.load(unfinished)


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


@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("solve", ("solve", N2, "--space", "cisdtq")),
        ("select", ("select", N2, "--epsilon", "1e-3")),
    ],
)
def test_version_1_files_still_resume(name, job, tmp_path):
    """tests/release has every kind of checkpoint, and shows that their work is used."""
    shutil.copy(DATA / f"checkpoint_{name}_version_1.npz", tmp_path / "job")
    outcome = run(*job, "--checkpoint", tmp_path / "job", "--json")
    assert "resuming from" in outcome.err
    accuracy = 1e-9 if name == "solve" else 1e-4
    assert outcome.report["energies"] == pytest.approx(report_of(*job)["energies"], abs=accuracy)

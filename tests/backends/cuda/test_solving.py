"""The eigensolver on the device."""

import itertools
from pathlib import Path

import cupy
import emulator
import ladder
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components
from support.problems import random_integrals, random_list

import gpuci
from gpuci.backends import load_backend
from gpuci.backends.cuda import vectors
from gpuci.solver.davidson import Subspace

pytestmark = pytest.mark.cuda


@pytest.fixture(scope="module")
def nitrogen():
    """A molecule, and its CISDTQ list in one irrep."""
    ints = gpuci.read_fcidump(Path(__file__).parents[3] / "examples" / "n2.fcidump")
    dets = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=4)
    matrix = gpuci.Hamiltonian(ints, dets, backend="numpy").to_csr(threshold=1e-10)
    labels = connected_components(matrix)[1]
    return ints, dets[labels == labels[matrix.diagonal().argmin()]]


def test_davidson_on_a_molecule_keeps_its_vectors_on_the_device(nitrogen):
    ints, dets = nitrogen
    dense = gpuci.matrix_elements(ints, dets, dets, backend="numpy")
    H, moved = gpuci.Hamiltonian(ints, dets, backend="cuda"), []
    result = gpuci.solve(H, nroots=2)
    assert result.iterations > 5 and result.converged.all()
    assert_allclose(result.energies, np.linalg.eigvalsh(dense)[:2], rtol=0, atol=1e-8)
    assert_allclose(result.vectors @ dense, result.energies[:, None] * result.vectors, atol=1e-5)

    with emulator.trace() as log:
        gpuci.solve(H, callback=lambda _: moved.append(len(log.copies)))
    steps = [
        sum(copy.size for copy in log.copies[a:b] if copy.direction != "on_device")
        for a, b in itertools.pairwise(moved)
    ]
    # Only a step that starts afresh uploads a vector.
    assert sum(size >= 8 * len(dets) for size in steps) <= 2 < len(steps) / 4
    assert any("multiply_stored" in name for name in log.counters())


@pytest.mark.parametrize("kind", ["restricted", "complex"])
@pytest.mark.parametrize("refused", [False, True])
def test_queued_steps_give_the_exact_states(kind, refused, monkeypatch):
    """A refused step has overwritten rows of the subspace, which must do no harm."""
    if refused:
        monkeypatch.setattr(Subspace, "accepts", lambda *_: False)
    ints, dets = random_integrals(8, (3, 3), kind)[0], random_list(8, (3, 3), 450)
    dense = gpuci.matrix_elements(ints, dets, dets, backend="numpy")
    with ladder.launches() as launched:
        result = gpuci.solve(gpuci.Hamiltonian(ints, dets, backend="cuda"), nroots=2)
    # After a refusal, a run of Davidson's method queues no further step.
    assert (launched.count("orthonormal_weights") > result.iterations / 2) != refused
    assert "orthonormal_weights" in launched
    assert_allclose(result.energies, np.linalg.eigvalsh(dense)[:2], rtol=0, atol=1e-8)
    assert_allclose(result.vectors.conj() @ result.vectors.T, np.eye(2), rtol=0, atol=1e-11)


def test_a_matrix_larger_than_the_device_is_not_stored():
    ints, dets = random_integrals(8, (3, 3))[0], random_list(8, (3, 3), 1200)
    matrix = gpuci.Hamiltonian(ints, dets, backend="native").to_csr()
    H = gpuci.Hamiltonian(ints, dets, backend="cuda")
    with emulator.memory_limit(matrix.data.nbytes), ladder.launches() as launched:
        result = gpuci.solve(H, tol=1e-4)
    assert_allclose(result.energies, np.linalg.eigvalsh(matrix.toarray())[:1], rtol=0, atol=1e-7)
    assert "multiply_rows" in launched and "multiply_stored" not in launched
    with emulator.memory_limit(50_000), pytest.raises(gpuci.TooLargeError, match="GPU"):
        gpuci.solve(H)


@pytest.mark.parametrize("size", [1, 31, 33, 2049])
def test_combining_many_vectors_in_place_by_pieces(monkeypatch, size):
    monkeypatch.setattr(vectors, "_SCRATCH_NUMBERS", 17 * 300)
    rng, algebra = np.random.default_rng(0), load_backend("cuda").vectors()
    rows, weights = rng.normal(size=(20, size)), rng.normal(size=(17, 20))
    moved = cupy.asarray(rows)
    assert_allclose(algebra.overlaps(moved, moved[3:]), rows @ rows[3:].T, rtol=0, atol=1e-10)
    algebra.combine(weights, moved, moved[:17])
    assert_allclose(moved.get(), np.vstack([weights @ rows, rows[17:]]), rtol=0, atol=1e-12)

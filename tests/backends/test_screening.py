"""Each backend's heat-bath terms against a sum over the dense matrix of the oracle."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.oracles import by_operators
from support.problems import KINDS, embedded_integrals, random_integrals, random_list

from gpuci.backends import load_backend
from gpuci.backends.heat_bath import Sources
from gpuci.determinants import trusted_list

WIDE = (0, 5, 63, 64, 65, 69)
CASES = [
    *((kind, 7, (3, 0)) if kind == "spinor" else (kind, 5, (3, 2)) for kind in KINDS),
    ("restricted", 2, (1, 1)),
    ("restricted", 6, (3, 0)),
    ("unrestricted", 6, (0, 3)),
    ("restricted", 4, (4, 2)),
    ("embedded", 70, (2, 2)),
    ("embedded", 64, (2, 2)),
]


def total(parts):
    return sum(value for _, value in parts)


@cache
def problem(kind, norb, nelec):
    """(integrals, every determinant in a random order, the oracle's matrix without the core)."""
    orbitals = None
    if kind == "embedded":
        orbitals = WIDE if norb > 64 else (0, 31, 32, 62, 63)
        ints, raw = embedded_integrals(norb, orbitals, nelec)
    else:
        ints, raw = random_integrals(norb, nelec, kind)
    dets = random_list(norb, nelec, 10**6, orbitals=orbitals)
    return ints, dets, by_operators(raw, dets, dets) - ints.core * np.eye(len(dets))


@pytest.mark.parametrize("epsilon", [0.0, 0.15])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_terms_equal_the_dense_sum(backend, case, epsilon):
    ints, dets, matrix = problem(*case)
    size = min(max(1, len(dets) // 3), 33)
    used = max(1, size - 3)
    rng = np.random.default_rng(1)
    amplitudes = rng.normal(size=used).astype(matrix.dtype)
    if matrix.dtype.kind == "c":
        amplitudes += 1j * rng.normal(size=used)
    sources = Sources(dets[:used], amplitudes, epsilon / np.abs(amplitudes))
    block = matrix[size:, :used]
    terms = np.where(np.abs(block) > sources.cutoffs, block * amplitudes, 0)
    gaps = -40 - matrix.diagonal()[size:].real
    heat_bath = load_backend(backend).heat_bath(ints.tables, dets.nelec)

    alpha, beta, squares = heat_bath.candidates(dets[:size], sources, 1 << 26)
    rows = dets.index(trusted_list(alpha, beta, dets.norb, dets.nelec)) - size
    assert sorted(rows) == np.flatnonzero(terms.any(axis=1)).tolist()
    np.testing.assert_allclose(squares, np.abs(terms[rows]).max(axis=1) ** 2, rtol=1e-10)
    best = heat_bath.candidates(dets[:size], sources, 1 << 26, 3)
    kept = squares >= np.sort(squares)[-4:].min(initial=np.inf) * (1 - 1e-6)
    for found, whole in zip(best, (alpha, beta, squares), strict=True):
        np.testing.assert_array_equal(found, whole[kept])
    assert (np.diff(np.lexsort(np.hstack([beta, alpha]).T)) == 1).all()
    coherent = total(heat_bath.second_order(dets[:size], sources, -40.0, 1 << 26, True))
    assert coherent == pytest.approx((np.abs(terms.sum(axis=1)) ** 2 / gaps).sum(), rel=1e-11)
    separate = total(heat_bath.second_order(dets[:size], sources, -40.0, 1 << 26, False))
    assert separate == pytest.approx(((np.abs(terms) ** 2).sum(axis=1) / gaps).sum(), rel=1e-11)


@pytest.mark.parametrize("case", [("restricted", 6, (3, 2)), ("embedded", 70, (2, 2))], ids=str)
def test_every_backend_divides_the_terms_by_the_same_hash(backend, case):
    ints, dets, _ = problem(*case)
    space, edges = dets[:9], [0, 1, 2**30 + 7, 3 * 2**30, 2**32 - 1, 2**32]
    whole = Sources(space, np.linspace(1, 2, 9).astype(ints.tables.dtype), np.zeros(9))
    ours, plain = (load_backend(x).heat_bath(ints.tables, dets.nelec) for x in (backend, "numpy"))
    sums, counts = [], []
    for hashes in map(range, edges, edges[1:]):
        sources = replace(whole, hashes=hashes, in_steps=True)
        parts = list(ours.second_order(space, sources, -40.0, 1 << 26, True))
        assert parts[-1][0] == hashes.stop
        expected = total(plain.second_order(space, sources, -40.0, 1 << 26, True))
        assert total(parts) == pytest.approx(expected, rel=1e-12)
        sums.append(total(parts))
        counts.append(len(ours.candidates(space, sources, 1 << 26)[2]))
    assert np.count_nonzero(counts) > 1
    assert sum(counts) == len(plain.candidates(space, whole, 1 << 26)[2])
    undivided = total(ours.second_order(space, whole, -40.0, 1 << 26, True))
    assert sum(sums) == (pytest.approx(undivided, rel=1e-13) if backend == "numpy" else undivided)


@pytest.mark.parametrize("nelec", [(2, 2), (0, 5), (5, 0)])
def test_little_memory_changes_nothing(backend, nelec):
    norb = 8 if all(nelec) else 13
    ints, _ = random_integrals(norb, nelec)
    space = random_list(norb, nelec, 12)
    sources = Sources(space, np.linspace(1, 2, 12), np.full(12, 0.01))
    heat_bath = load_backend(backend).heat_bath(ints.tables, nelec)
    ample, scarce = (
        total(heat_bath.second_order(space, sources, -90.0, m, True)) for m in (1 << 26, 6000)
    )
    assert ample < 0
    assert scarce == pytest.approx(ample, rel=1e-13)
    with pytest.raises(MemoryError):
        heat_bath.candidates(space, sources, 6000)

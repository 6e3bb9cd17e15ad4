"""Saving and loading results."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.commands import N2
from support.locations import ROOT
from support.problems import random_list

import gpuci

VERSION_1 = ROOT / "tests/data" / "result_version_1.npz"
ARRAYS = ("energies", "vectors", "spin_square", "residuals", "converged")


def result_on(dets, dtype=float):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(2, len(dets))) * (1 if dtype is float else 1 + 2j)
    return gpuci.Result(
        determinants=dets,
        energies=np.sort(rng.normal(size=2)),
        vectors=vectors,
        spin_square=np.array([0.75, np.nan]),
        residuals=rng.random(2),
        converged=np.array([True, False]),
        iterations=17,
        backend="native",
        notes=("⟨S²⟩ is mixed", "another note") if dtype is float else (),
    )


def assert_same(found, expected):
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)
    for name in ("iterations", "backend", "notes"):
        assert getattr(found, name) == getattr(expected, name)
    for name in ("norb", "nelec", "alpha", "beta"):
        ours, theirs = (getattr(result.determinants, name) for result in (found, expected))
        np.testing.assert_array_equal(ours, theirs)


def edited(tmp_path, **changes):
    with np.load(VERSION_1) as saved:
        arrays = {name: x for name, x in (dict(saved) | changes).items() if x is not None}
    np.savez(tmp_path / "edited.npz", **arrays)
    return tmp_path / "edited.npz"


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "dets",
    [
        random_list(6, (3, 2), 30),
        random_list(129, (2, 0), 30, orbitals=[0, 63, 64, 65, 128]),
        gpuci.product_space([6, 3, 5], [4, 1], 3),
    ],
    ids=["list", "three words", "product"],
)
def test_round_trip(tmp_path, dets, dtype):
    result, path = result_on(dets, dtype), tmp_path / "no suffix"
    gpuci.save(path, result)
    assert_same(gpuci.load(path), result)
    wavefunction = gpuci.read_wavefunction(path)
    np.testing.assert_array_equal(wavefunction.vectors, result.vectors)
    assert dets.index(wavefunction.determinants).tolist() == list(range(len(dets)))


def test_a_product_space_is_never_listed(tmp_path):
    result = result_on(gpuci.fci_space(10, (5, 5)))
    gpuci.save(tmp_path / "result.npz", result)
    assert (tmp_path / "result.npz").stat().st_size < 1.01 * result.vectors.nbytes
    loaded = gpuci.load(tmp_path / "result.npz").determinants
    assert len(loaded.alpha_strings) == 252
    assert "_lists" not in vars(loaded) | vars(result.determinants)


def test_loading_needs_room_for_the_vectors_only_once(tmp_path, monkeypatch):
    gpuci.save(path := tmp_path / "result.npz", result := result_on(gpuci.fci_space(10, (5, 5))))
    asked = []
    monkeypatch.setattr("gpuci.storage.archive.require_memory", lambda size, *_: asked.append(size))
    gpuci.load(path)
    assert max(asked) == result.vectors.nbytes


def test_a_version_1_file_still_loads():
    """It came from `gpuci solve examples/n2.fcidump --frozen 5 --active 4 --roots 2`."""
    result = gpuci.load(VERSION_1)
    ints = gpuci.read_fcidump(N2).active_space(frozen=5, active=4)
    matrix = gpuci.Hamiltonian(ints, result.determinants).to_dense()
    np.testing.assert_allclose(result.energies, np.linalg.eigvalsh(matrix)[:2], atol=1e-8, rtol=0)
    images = result.energies[:, None] * result.vectors
    np.testing.assert_allclose(result.vectors @ matrix, images, atol=1e-4, rtol=0)
    assert result.converged.all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 3, "vectors": None}, "version is 3.*newer gpuci"),
        ({"format_version": None}, "lacks format_version"),
        ({"format": None}, "not a saved result"),
        ({"residuals": None}, "damaged: it lacks residuals"),
        ({"vectors": np.ones((2, 35))}, r"vectors has the shape \(2, 35\)"),
        ({"energies": [0.0, np.nan]}, "energies holds NaN"),
        ({"converged": ["yes", "no"]}, "converged cannot be"),
        ({"norb": 3}, "damaged"),
        ({"notes": np.array([{}], object)}, "pickled"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_cause(tmp_path, changes, cause):
    with pytest.raises(gpuci.InputError, match=f"edited.npz: .*{cause}"):
        gpuci.load(edited(tmp_path, **changes))


def test_other_files_are_refused(tmp_path):
    with pytest.raises(gpuci.InputError, match=r"not an \.npz"):
        gpuci.load(N2)
    with pytest.raises(gpuci.InputError, match="No such file"):
        gpuci.load(tmp_path / "missing")


@settings(max_examples=200)
@given(place=st.integers(0, VERSION_1.stat().st_size - 1), bit=st.integers(0, 7) | st.none())
def test_damage_never_gives_other_numbers(tmp_path, place, bit):
    content = bytearray(VERSION_1.read_bytes())
    if bit is None:
        del content[place:]
    else:
        content[place] ^= 1 << bit
    (tmp_path / "damaged.npz").write_bytes(content)
    try:
        result = gpuci.load(tmp_path / "damaged.npz")
    except gpuci.InputError:
        return
    assert_same(result, gpuci.load(VERSION_1))


def test_a_refused_save_keeps_the_earlier_file(tmp_path):
    result, path = gpuci.load(VERSION_1), tmp_path / "result.npz"
    gpuci.save(path, result)
    for wrong in (result.vectors, dataclasses.replace(result, vectors=result.vectors.T)):
        with pytest.raises(gpuci.InputError):
            gpuci.save(path, wrong)
    assert_same(gpuci.load(path), result)

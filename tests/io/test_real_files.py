"""Files from other programs give the energies recorded for them."""

import json

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh
from support.locations import SHARED

import gpuci
from gpuci.io.fcidump.reader import load_fcidump
from gpuci.io.lists.listing import Request
from gpuci.io.lists.reader import load_determinants

MANIFEST = SHARED / "data" / "real" / "manifest.json"
ENTRIES = json.loads(MANIFEST.read_text()) if MANIFEST.exists() else []


def entries(kind):
    return [pytest.param(entry, id=entry["file"]) for entry in ENTRIES if entry["kind"] == kind]


def lowest_energy(ints, dets):
    hamiltonian = gpuci.Hamiltonian(ints, dets)
    if len(dets) < 500:
        return np.linalg.eigvalsh(hamiltonian.to_dense())[0]
    start = np.random.default_rng(0).normal(size=len(dets))
    operator = hamiltonian.to_csr() if ints.kind == "spinor" else hamiltonian
    return eigsh(operator, 1, which="SA", v0=start, tol=1e-10)[0][0]


@pytest.mark.parametrize("entry", entries("fcidump"))
def test_integrals(shared, entry):
    path = shared / "real" / entry["file"]
    if entry["expect"] != "read":
        with pytest.raises(gpuci.InputError, match=next(iter(entry["options"]), "not Hermitian")):
            load_fcidump(path)
    if entry["expect"] == "refuse":
        return
    ints = load_fcidump(path, **entry["options"]).integrals
    nelec = (entry["nelec"], 0) if "nelec" in entry else (entry["nalpha"], entry["nbeta"])
    assert (ints.norb, ints.nelec) == (entry["norb"], nelec)
    first = gpuci.Determinants([2 ** nelec[0] - 1], [2 ** nelec[1] - 1], ints.norb)
    assert lowest_energy(ints, first) == pytest.approx(entry["e_first_determinant"], abs=1e-8)
    if entry["e_fci"] is not None:
        tolerance = 1e-6 if "compare to 1e-6" in entry["note"] else 1e-8
        energy = lowest_energy(ints, gpuci.fci_space(ints.norb, nelec))
        assert energy == pytest.approx(entry["e_fci"], abs=tolerance)


@pytest.mark.parametrize("entry", entries("determinants"))
def test_lists(shared, entry):
    path = shared / "real" / entry["file"]
    if entry["expect"] != "read":
        with pytest.raises(gpuci.InputError, match="nelec"):
            gpuci.read_determinants(path)
    loaded = load_determinants(path, Request(**entry["options"]))
    dets = loaded.determinants
    assert (dets.norb, dets.nelec) == (entry["norb"], (entry["nalpha"], entry["nbeta"]))
    assert len(dets) + loaded.dropped == entry["count"]
    if entry["fcidump"]:
        ints = gpuci.read_fcidump(shared / "real" / entry["fcidump"])
        assert lowest_energy(ints, dets) == pytest.approx(entry["e_lowest"], abs=1e-8)
        if loaded.vectors is not None:
            vector = loaded.vectors[0] / np.linalg.norm(loaded.vectors[0])
            energy = vector @ (gpuci.Hamiltonian(ints, dets) @ vector)
            assert energy == pytest.approx(entry["e_lowest"], abs=1e-6)

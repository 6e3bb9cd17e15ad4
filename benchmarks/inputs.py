"""The benchmarks' inputs: read from ../shared if it is there, else generated once and cached.

GPUCI_BENCH_GENERATE=1 generates them in any case.
"""

import os
from pathlib import Path

import numpy as np
from harness import require

import gpuci

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data" / "bench"
CACHE = Path(__file__).parent / ".inputs"

_WATER = "O 0 0 -0.004762593; H 0 0.80184232855 -0.56034446694; H 0 -0.80184232855 -0.56034446694"
# Geometry in Å, basis, point group, frozen orbitals.
_MOLECULES = {
    "h2o_631g": (_WATER, "6-31g", "C2v", 1),
    "h2o_ccpvdz": (_WATER, "cc-pvdz", "C2v", 0),
    "n2_ccpvdz": ("N 0 0 0; N 0 0 1.0977", "cc-pvdz", "D2h", 2),
    **{f"h{n}": ("; ".join(f"H 0 0 {z}" for z in range(n)), "sto-6g", "D2h", 0) for n in (12, 14)},
}
_LIST_EPSILONS = {"n2_100k": 2.5e-4, "n2_500k": 5e-5}


def fcidump(name: str) -> Path:
    """h2o_631g, h2o_ccpvdz, n2_ccpvdz, h12 or h14."""
    path = _place(f"{name}.fcidump")
    if not path.exists():
        pyscf = require("pyscf")
        atoms, basis, group, frozen = _MOLECULES[name]
        field = pyscf.M(atom=atoms, basis=basis, symmetry=group, verbose=0).RHF().run()
        active = field.CASCI(field.mol.nao - frozen, field.mol.nelectron - 2 * frozen)
        h1, core = active.get_h1eff()
        orbsym = list(field.get_orbsym()[frozen:])
        require("pyscf.tools.fcidump").from_integrals(
            str(path), h1, active.get_h2eff(), active.ncas, active.nelecas, core, 0, orbsym, 1e-12
        )
    return path


def n2_list(name: str) -> Path:
    """n2_100k or n2_500k: a heat-bath list for n2_ccpvdz."""
    path = _place(f"{name}.npz")
    if not path.exists():
        ints = gpuci.read_fcidump(fcidump("n2_ccpvdz"))
        gpuci.write_determinants(
            path, gpuci.select(ints, epsilon=_LIST_EPSILONS[name]).determinants
        )
    return path


def n2_strings() -> list[int]:
    """The 1000 strings of greatest weight in the ground state of n2_ccpvdz, heaviest first."""
    path = _place("n2_strings_1000.txt")
    if not path.exists():
        ints = gpuci.read_fcidump(fcidump("n2_ccpvdz"))
        dets = gpuci.read_determinants(n2_list("n2_100k"))
        vector = gpuci.solve(gpuci.Hamiltonian(ints, dets)).vectors[0]
        strings, ids = np.unique(dets.alpha[:, 0], return_inverse=True)
        heaviest = np.argsort(-np.bincount(ids, vector**2), kind="stable")[:1000]
        path.write_text("".join(f"{string}\n" for string in strings[heaviest]))
    return [int(word) for word in path.read_text().split()]


def _place(filename: str) -> Path:
    if (SHARED / filename).exists() and not os.environ.get("GPUCI_BENCH_GENERATE"):
        return SHARED / filename
    CACHE.mkdir(exist_ok=True)
    return CACHE / filename

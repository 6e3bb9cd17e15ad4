"""The benchmarks' inputs: the integrals in molecules/, and lists that `select` grows from them.

The published tables used the files in ../shared, which differ a little. Those are read where they
exist, so that new timings compare with old ones, unless GPUCI_BENCH_GENERATE=1.
"""

import json
import lzma
import os
from pathlib import Path

import numpy as np

import gpuci

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data" / "bench"
MOLECULES = Path(__file__).parent / "molecules"
CACHE = Path(__file__).parent / ".inputs"

_LIST_EPSILONS = {"n2_100k": 2.5e-4, "n2_500k": 5e-5}


def bundled(name: str) -> Path:
    """The compressed FCIDUMP of a molecule of molecules/generate.py."""
    return MOLECULES / f"{name}.fcidump.xz"


def full_ci_energy(name: str) -> float | None:
    """PySCF's ground-state energy of a bundled molecule, if it is small enough to have one."""
    return json.loads((MOLECULES / "energies.json").read_text()).get(name)


def fcidump(name: str) -> Path:
    """A plain FCIDUMP, which the peers can read too."""
    path = _place(f"{name}.fcidump")
    if not path.exists():
        path.write_bytes(lzma.decompress(bundled(name).read_bytes()))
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
        path.write_text("".join(f"{string}\n" for string in heaviest_strings(dets, vector, 1000)))
    return [int(word) for word in path.read_text().split()]


def heaviest_strings(dets: gpuci.Determinants, vector: np.ndarray, count: int) -> np.ndarray:
    """The α strings of greatest weight in a state, heaviest first."""
    strings, ids = np.unique(dets.alpha[:, 0], return_inverse=True)
    return strings[np.argsort(-np.bincount(ids, vector**2), kind="stable")[:count]]


def _place(filename: str) -> Path:
    if (SHARED / filename).exists() and not os.environ.get("GPUCI_BENCH_GENERATE"):
        return SHARED / filename
    CACHE.mkdir(exist_ok=True)
    return CACHE / filename

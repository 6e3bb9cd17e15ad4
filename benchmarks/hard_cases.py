"""Seeded problems on which selected CI easily finds the wrong state, with their exact energies.

Five of six are diatomics, mostly of a 3d metal, in RHF, ROHF or UHF orbitals, with and without
symmetry; PySCF makes their integrals. The others are Hubbard chains and ladders with a well behind
a barrier. The energies are those of full CI by `gpuci.solve`. Each case is made once, and cached.
"""

import json
import math
import warnings
from dataclasses import dataclass

import numpy as np
from harness import require
from inputs import CACHE

import gpuci

METALS = ("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu")
PARTNERS = ("H", "B", "C", "N", "O", "F")
DIMENSIONS = 4_000, 130_000


@dataclass(frozen=True)
class Case:
    seed: int
    about: str
    ints: gpuci.Integrals
    energies: np.ndarray


def case(seed: int) -> Case:
    path = CACHE / "hard" / f"{seed}.fcidump"
    record = path.with_suffix(".json")
    if not record.exists():
        rng = np.random.default_rng(seed)
        about, ints = well(rng) if seed % 6 == 5 else diatomic(rng)
        path.parent.mkdir(parents=True, exist_ok=True)
        gpuci.write_fcidump(path, ints)
        full = gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "nroots=")
            exact = gpuci.solve(full, nroots=int(rng.choice([1, 1, 1, 1, 1, 1, 2, 3])))
        record.write_text(json.dumps({"about": about, "energies": exact.energies.tolist()}))
    facts = json.loads(record.read_text())
    return Case(seed, facts["about"], gpuci.read_fcidump(path), np.array(facts["energies"]))


def diatomic(rng: np.random.Generator) -> tuple[str, gpuci.Integrals]:
    pyscf = require("pyscf")
    while True:
        first = rng.choice(METALS if rng.random() < 0.9 else PARTNERS[1:])
        second, distance = rng.choice(PARTNERS), round(rng.uniform(1.5, 2.7), 2)
        basis, symmetry = rng.choice(["sto-3g", "3-21g"]), rng.choice(["", "C2v"])
        electrons = sum(map(pyscf.gto.charge, (first, second)))
        unpaired = electrons % 2 + 2 * int(rng.choice([0, 0, 1, 2]))
        method = "UHF" if rng.random() < 1 / 3 else "ROHF" if unpaired else "RHF"
        molecule = pyscf.gto.M(
            atom=f"{first} 0 0 0; {second} 0 0 {distance}",
            basis=str(basis),
            spin=unpaired,
            symmetry=str(symmetry) or False,
            verbose=0,
        )
        core = sum(9 if atom in METALS else atom != "H" for atom in (first, second))
        frozen = core + int(rng.integers(2))
        norb = min(int(rng.integers(9, 13)), molecule.nao - frozen)
        nelec = [count - frozen for count in molecule.nelec]
        if min(nelec) > 0 and _is_of_useful_size(norb, nelec):
            break
    # The orbitals need not converge: users' orbitals are often those of another state too.
    mean_field = getattr(pyscf.scf, method)(molecule).run(max_cycle=25)
    about = f"{first}{second}, {distance} Å, {basis}, {method}, {symmetry or 'C1'}"
    ints = gpuci.Integrals.from_pyscf(mean_field, frozen=frozen, active=norb)
    return f"{about}, {ints.nelec} in {norb}", ints


def well(rng: np.random.Generator) -> tuple[str, gpuci.Integrals]:
    legs = int(rng.integers(1, 3))
    length = int(rng.integers(11, 17) if legs == 1 else rng.integers(6, 9))
    norb, nelec = legs * length, (0, 0)
    while not _is_of_useful_size(norb, nelec):
        down = int(rng.integers(2, 5))
        nelec = down + int(rng.integers(2)), down
    u, depth = float(rng.choice([1, 4, 8])), round(rng.uniform(0.3, 1.6), 2)
    width, barrier = int(rng.integers(2, 5 - legs)), int(rng.integers(1, 4 - legs // 2))
    levels = np.zeros(length)
    levels[:width], levels[width : width + barrier] = -depth, 40
    along, across = (np.eye(n, k=1) + np.eye(n, k=-1) for n in (length, legs))
    h1 = np.kron(np.diag(levels) - along, np.eye(legs)) - np.kron(np.eye(length), across)
    eri = np.zeros((norb,) * 4)
    np.einsum("pppp->p", eri)[:] = u
    about = f"{length} × {legs} sites, U = {u:g}, {width} at -{depth} behind {barrier}, {nelec}"
    return about, gpuci.Integrals(h1, eri, nelec=nelec)


def _is_of_useful_size(norb: int, nelec: tuple[int, int] | list[int]) -> bool:
    return DIMENSIONS[0] <= math.prod(math.comb(norb, n) for n in nelec) <= DIMENSIONS[1]

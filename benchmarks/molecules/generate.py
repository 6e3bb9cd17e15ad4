"""Write the integrals in this folder, and their full-CI energies, with PySCF alone."""

import json
import lzma
import tempfile
from pathlib import Path

import pyscf
from pyscf import fci
from pyscf.tools import fcidump

HERE = Path(__file__).parent
WATER = "O 0 0 -0.004762593; H 0 0.80184232855 -0.56034446694; H 0 -0.80184232855 -0.56034446694"
NITROGEN = "N 0 0 0; N 0 0 1.0977"


def chain(atoms: int) -> str:
    return "; ".join(f"H 0 0 {z}" for z in range(atoms))


# Geometry in Å, basis, point group, frozen orbitals.
MOLECULES = {
    "h2o_631g": (WATER, "6-31g", "C2v", 1),
    "h2o_ccpvdz": (WATER, "cc-pvdz", "C2v", 0),
    "n2_sto3g": (NITROGEN, "sto-3g", "D2h", 2),
    "n2_ccpvdz": (NITROGEN, "cc-pvdz", "D2h", 2),
    **{f"h{n}": (chain(n), "sto-6g", "D2h", 0) for n in (6, 12, 14, 16)},
}
MOST_SOLVED_ORBITALS = 14


def main() -> None:
    energies = {}
    for name, (atoms, basis, group, frozen) in MOLECULES.items():
        molecule = pyscf.M(atom=atoms, basis=basis, symmetry=group, verbose=0)
        field = molecule.RHF().run(conv_tol=1e-12)
        active = field.CASCI(molecule.nao - frozen, molecule.nelectron - 2 * frozen)
        (h1, core), eri = active.get_h1eff(), active.get_h2eff()
        size, orbsym = (active.ncas, active.nelecas), field.get_orbsym()[frozen:]
        with tempfile.NamedTemporaryFile() as text:
            fcidump.from_integrals(text.name, h1, eri, *size, core, 0, list(orbsym), 1e-12)
            (HERE / f"{name}.fcidump.xz").write_bytes(lzma.compress(text.read()))
        if active.ncas <= MOST_SOLVED_ORBITALS:
            solver = fci.direct_spin1_symm.FCI(molecule).set(conv_tol=1e-12, max_cycle=200)
            energies[name] = solver.kernel(h1, eri, *size, ecore=core, orbsym=orbsym, wfnsym=0)[0]
            assert solver.converged
    (HERE / "energies.json").write_text(json.dumps(energies, indent=1) + "\n")


if __name__ == "__main__":
    main()

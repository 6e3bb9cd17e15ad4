"""Regenerate n2.fcidump with PySCF, and print PySCF's full-CI energy for comparison."""

from pathlib import Path

from pyscf import fci, gto, scf
from pyscf.tools import fcidump

molecule = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis="sto-3g", symmetry="D2h", verbose=0)
mean_field = scf.RHF(molecule).run(conv_tol=1e-12)
path = Path(__file__).with_name("n2.fcidump")
fcidump.from_scf(mean_field, str(path), tol=1e-12, molpro_orbsym=True)
print(f"RHF {mean_field.e_tot:.10f}")
print(f"FCI {fci.FCI(mean_field).run(conv_tol=1e-12).e_tot:.10f}")

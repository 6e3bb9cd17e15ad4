"""Alternate between gpuci and PySCF, each of which brings its own OpenMP runtime."""

from pyscf import fci

import gpuci

ints = gpuci.read_fcidump("examples/n2.fcidump")
space = gpuci.fci_space(ints.norb, ints.nelec)
for _ in range(2):
    ours = gpuci.solve(gpuci.Hamiltonian(ints, space, backend="native")).energies[0]
    theirs = fci.direct_spin1.kernel(ints.h1, ints.eri, ints.norb, ints.nelec, ecore=ints.core)[0]
    assert abs(ours - theirs) < 1e-8, (ours, theirs)
print(f"both give {ours:.8f}")

"""From an FCIDUMP file to a sparse Hamiltonian and its lowest states."""

from pathlib import Path

import gpuci

ints = gpuci.read_fcidump(Path(__file__).with_name("n2.fcidump"))

cisd = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=2)
matrix = gpuci.Hamiltonian(ints, cisd).to_csr()
print(f"CISD matrix: {matrix.shape[0]} rows, {matrix.nnz} entries")

full = gpuci.fci_space(ints.norb, ints.nelec)
result = gpuci.solve(gpuci.Hamiltonian(ints, full), nroots=3)
for energy, spin_square in zip(result.energies, result.spin_square, strict=True):
    print(f"E = {energy:.8f}   <S^2> = {spin_square:.2f}")

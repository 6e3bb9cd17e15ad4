"""Dipole moments and oscillator strengths of water in an active space. Needs PySCF."""

import numpy as np
import pyscf

import gpuci

mol = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
mf = mol.RHF().run()
space = {"frozen": 1, "active": 7}
ints = gpuci.Integrals.from_pyscf(mf, **space)
dets = gpuci.fci_space(ints.norb, ints.nelec)
result = gpuci.solve(gpuci.Hamiltonian(ints, dets), nroots=4, spin=0)

# One operator for each axis. The nuclei are its constant, to which the frozen orbitals add theirs.
electronic = -mf.mo_coeff.T @ mol.intor("int1e_r") @ mf.mo_coeff
nuclear = mol.atom_charges() @ mol.atom_coords()
dipole = [
    gpuci.Operator(h1, core=core).active_space(**space)
    for h1, core in zip(electronic, nuclear, strict=True)
]

ground = result.vectors[0]
gaps = result.energies - result.energies[0]
moments = np.array([[gpuci.expectation(mu, dets, v) for mu in dipole] for v in result.vectors])
transitions = np.array(
    [[gpuci.expectation(mu, dets, ground, bra=v) for mu in dipole] for v in result.vectors]
)
strengths = 2 / 3 * gaps * (transitions**2).sum(axis=1)

EV, DEBYE = 27.211386, 2.541746
print("state  excitation/eV  dipole (z)/D  oscillator strength")
for state, (gap, moment, strength) in enumerate(zip(gaps, moments, strengths, strict=True)):
    print(f"{state:5}  {gap * EV:13.3f}  {moment[2] * DEBYE:12.3f}  {strength:19.4f}")

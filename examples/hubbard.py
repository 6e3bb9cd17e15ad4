"""The ground state of the Hubbard model on a periodic 4 × 4 lattice at U = 4t.

python examples/hubbard.py       # 4 electrons of each spin: 3.3 million determinants
python examples/hubbard.py 5     # 5 of each: 19 million
"""

import argparse

import gpuci

PUBLISHED = {4: -17.5348977966, 5: -19.5809375254}  # Exact diagonalisation, from VarBench.

parser = argparse.ArgumentParser(description="The 4 × 4 Hubbard model at U = 4t.")
parser.add_argument("electrons", nargs="?", type=int, default=4, help="of each spin")
count = parser.parse_args().electrons

ints = gpuci.hubbard((4, 4), u=4, periodic=True, nelec=(count, count))
space = gpuci.fci_space(ints.norb, ints.nelec)
result = gpuci.solve(gpuci.Hamiltonian(ints, space))

print(f"{len(space):,} determinants")
print(f"energy     {result.energies[0]:.10f} t, with <S^2> = {result.spin_square[0]:.4f}")
if count in PUBLISHED:
    print(f"published  {PUBLISHED[count]:.10f} t")

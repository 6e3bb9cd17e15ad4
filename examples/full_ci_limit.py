"""The all-electron full-CI energy of H₂O or C₂ in cc-pVDZ, by selection, PT2 and extrapolation."""

import argparse

import pyscf

import gpuci

WATER = "O 0 0 -0.004762593; H 0 0.80184232855 -0.56034446694; H 0 -0.80184232855 -0.56034446694"
# Atoms in Å, point group, last threshold, and the energy published with the CDFCI program.
MOLECULES = {
    "h2o": (WATER, "C2v", 1e-4, -76.2418601),
    "c2": ("C 0 0 0; C 0 0 1.24253", "D2h", 1.5e-4, -75.7319604),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("molecule", choices=MOLECULES)
parser.add_argument("--plot", metavar="FILE", help="draw the convergence")
args = parser.parse_args()
atoms, group, epsilon, published = MOLECULES[args.molecule]

field = pyscf.M(atom=atoms, basis="cc-pvdz", symmetry=group, verbose=0).RHF().run()
ints = gpuci.Integrals.from_pyscf(field)
result = gpuci.select(ints, epsilon=[8 * epsilon, 4 * epsilon, 2 * epsilon, epsilon])

points = []
print(" epsilon  determinants  variational     with PT2")
for stage in result.stages:
    points.append(pt := gpuci.pt2(ints, stage, epsilon=1e-7))
    print(
        f"{stage.epsilon:8.1e}  {pt.dimension:12,}  {pt.variational[0]:.7f}  {pt.energies[0]:.7f}"
    )

limit = gpuci.extrapolate(points)
print(f"limit      {limit.energies[0]:.7f} ± {limit.errors[0]:.7f}")
print(
    f"published  {published:.7f}, which is {1e3 * abs(limit.energies[0] - published):.3f} mEh away"
)
if args.plot:
    gpuci.plot_convergence(points, args.plot)

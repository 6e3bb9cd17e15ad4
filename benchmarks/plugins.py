"""The plug-ins against the solvers that they replace, each with its default settings.

The CASSCF rows time all of `mc.kernel()`, PySCF's own orbital steps included.
"""

import argparse

import inputs
import numpy as np
from harness import Bench, check_equal, require

import gpuci

pyscf = require("pyscf", "'.[pyscf]'")
fermion = require("qiskit_addon_sqd.fermion", "'.[sqd]'")

from gpuci.interop.pyscf import FCISolver  # noqa: E402
from gpuci.interop.sqd import solve_sci_batch  # noqa: E402


def compare_casscf(bench: Bench, work: str, **molecule) -> None:
    field = pyscf.M(verbose=0, **molecule).RHF().run()

    def run(solver=None) -> float:
        mc = field.CASSCF(12, 12)
        mc.fcisolver = solver or mc.fcisolver
        mc.kernel()
        if not mc.converged:
            raise SystemExit(f"{work} did not converge")
        return mc.e_tot

    ours = bench.time(lambda: run(FCISolver(field.mol, backend=bench.backend)), repeats=1)
    theirs = bench.time(run, repeats=1)
    # CASSCF itself stops at a change of 1e-7.
    check_equal(ours.result, theirs.result, 1e-6, work)
    bench.speedup(f"CASSCF(12e, 12o), {work}", ours, theirs, "PySCF's solver", target=1.5)


def compare_sqd(bench: Bench, spin_sq: float | None) -> None:
    ints = gpuci.read_fcidump(inputs.fcidump("n2_ccpvdz"))
    strings = np.sort(inputs.n2_strings()[:500])
    problem = [(strings, strings)], ints.h1, ints.eri, ints.norb, ints.nelec
    ours = bench.time(lambda: solve_sci_batch(*problem, spin_sq=spin_sq, backend=bench.backend)[0])
    theirs = bench.time(lambda: fermion.solve_sci_batch(*problem, spin_sq=spin_sq)[0])
    work = "500 × 500 N₂ strings, with RDMs" + ("" if spin_sq is None else " and a spin target")
    # The default solver stops at a residual of 3e-5, which a penalty passes on to ⟨H⟩.
    check_equal(ours.result.energy, theirs.result.energy, 1e-8 if spin_sq is None else 1e-6, work)
    check_equal(ours.result.rdm2, theirs.result.rdm2, 1e-4, work)
    bench.speedup(work, ours, theirs, "SQD's default solver", target=10)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--all", action="store_true", help="add symmetry and a spin target")
    bench = Bench("plugins", __doc__, parser)
    chain = {"atom": [("H", (0, 0, 1.2 * z)) for z in range(12)], "basis": "6-31g"}
    compare_casscf(bench, "H₁₂ 6-31G", **chain)
    compare_sqd(bench, None)
    if bench.args.all:
        compare_casscf(bench, "H₁₂ 6-31G in D2h", symmetry="D2h", **chain)
        compare_sqd(bench, 0)
    bench.finish()


if __name__ == "__main__":
    main()

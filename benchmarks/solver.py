"""Converged ground states against PySCF, and the solver's peak memory.

Both sides start from integrals in memory and use their default tolerances. gpuci's time includes
its search for lower states of other symmetry, which PySCF does not make.
"""

import argparse

import inputs
import numpy as np
from harness import Bench, check_equal, peak_memory, require

import gpuci

CASES = ("h2o", "h12", "n2", "memory")


def ground_state(bench, ints, make_space, **options):
    def work():
        # New integrals each time, so that nothing derived from them is reused.
        fresh = gpuci.Integrals(ints.h1, packed, core=ints.core, orbsym=ints.orbsym)
        hamiltonian = gpuci.Hamiltonian(fresh, make_space(), backend=bench.backend)
        return gpuci.solve(hamiltonian, **options).energies[0]

    packed = require("pyscf.ao2mo").restore(8, ints.eri, ints.norb)
    return bench.time(work, repeats=3)


def full_ci(bench, name, title):
    ints = gpuci.read_fcidump(inputs.fcidump(name))
    arguments = ints.h1, require("pyscf.ao2mo").restore(8, ints.eri, ints.norb), ints.norb
    rows = {"direct_spin1": {}, "direct_spin0": {"spin": 0}}
    orbsym = pyscf_labels(ints)
    if orbsym.any():
        symmetric = {"irrep": min(min(ints.orbsym), 1)}
        rows |= {"direct_spin1_symm": symmetric, "direct_spin0_symm": symmetric | {"spin": 0}}
    else:
        # The chain is symmetric under inversion although its file does not say so.
        orbsym = np.where(ints.tables.conserved_parities(1e-9), 5, 0)
        ints = gpuci.Integrals(
            *arguments[:2], core=ints.core, nelec=ints.nelec, orbsym=orbsym.tolist()
        )
        rows |= {"direct_spin1_symm": {"irrep": 0}, "direct_spin0_symm": {"irrep": 0, "spin": 0}}
    for peer, options in rows.items():
        solver = require(f"pyscf.fci.{peer}", "pyscf").FCI()
        labels = {"orbsym": orbsym, "wfnsym": 0} if "irrep" in options else {}
        solver.__dict__.update(labels)
        theirs = bench.time(
            lambda s=solver, k=labels: s.kernel(*arguments, ints.nelec, ecore=ints.core, **k)[0],
            repeats=2,
        )
        ours = ground_state(bench, ints, lambda: gpuci.fci_space(ints.norb, ints.nelec), **options)
        check_equal(ours.result, theirs.result, 1e-8, f"{title} against {peer}")
        asked = ", ".join(f"`{key}=`" for key in options) or "defaults"
        bench.speedup(f"converged, {title}, {asked}", ours, theirs, f"PySCF `{peer}`", target=2)


def pyscf_labels(ints):
    """Labels from 0 that multiply by XOR, which is all that PySCF's solvers need."""
    labels = np.array(ints.orbsym)
    return labels - min(labels.min(), 1)


def sampled(bench):
    selected_ci = require("pyscf.fci.selected_ci", "pyscf")
    ints = gpuci.read_fcidump(inputs.fcidump("n2_ccpvdz"))
    strings = np.sort(inputs.n2_strings()[: bench.args.strings])
    ours = ground_state(bench, ints, lambda: gpuci.product_space(strings, strings, ints.norb))
    arguments = ints.h1, ints.eri, ints.norb, ints.nelec, (strings, strings)
    theirs = bench.time(
        lambda: selected_ci.kernel_fixed_space(selected_ci.SelectedCI(), *arguments)[0] + ints.core
    )
    check_equal(ours.result, theirs.result, 1e-7, "the sampled space")
    work = f"converged, N₂, {len(strings)} × {len(strings)} sampled strings"
    bench.speedup(work, ours, theirs, "PySCF `selected_ci`", target=20)


def memory(bench):
    """A few steps fill the subspace, so the peak is that of a whole run."""
    ints = gpuci.read_fcidump(inputs.fcidump("h14"))
    dets = gpuci.fci_space(ints.norb, ints.nelec)
    hamiltonian = gpuci.Hamiltonian(ints, dets, backend=bench.backend)
    request = gpuci.solver.Request(max_iterations=12)
    peak, _ = peak_memory(lambda: gpuci.solver.lowest_states(hamiltonian, request))
    sector = max(gpuci.hamiltonian.sectors.find_sectors(ints, dets).values())
    vectors = 8 * (2 * gpuci.solver.budget.capacities(1)[1] * sector + len(dets))
    allowed = 1.15 * vectors + 150e6
    bench.memory("peak memory, H₁₄", peak, allowed, "subspace and result + 15% + 150 MB")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--strings", type=int, default=1000, help="of N₂; PySCF takes minutes")
    bench = Bench("solver", __doc__, parser)
    if "h2o" in bench.args.cases:
        full_ci(bench, "h2o_631g", "H₂O 6-31G")
    if "h12" in bench.args.cases:
        full_ci(bench, "h12", "H₁₂")
    if "n2" in bench.args.cases:
        sampled(bench)
    if "memory" in bench.args.cases:
        memory(bench)
    bench.finish()


if __name__ == "__main__":
    main()

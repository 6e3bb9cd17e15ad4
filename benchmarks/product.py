"""One H·v on product spaces, against PySCF.

Both sides have their integrals and links ready, except in the row "with set-up". The hydrogen
chains' orbitals are mixed at random, so that no integral vanishes by symmetry.
"""

import argparse

import inputs
import numpy as np
from harness import Bench, check_equal, peak_memory, require

import gpuci

fci, ao2mo = require("pyscf.fci", "pyscf"), require("pyscf.ao2mo", "pyscf")


def without_symmetry(ints: gpuci.Integrals) -> tuple[np.ndarray, np.ndarray]:
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(ints.norb,) * 2))[0]
    mixed = ints.transform(rotation)
    return mixed.h1, ao2mo.restore(4, mixed.eri, ints.norb)


def compare_full(bench: Bench, file: str, name: str) -> None:
    ints = gpuci.read_fcidump(inputs.fcidump(file))
    norb, nelec, (h1, eri) = ints.norb, ints.nelec, without_symmetry(ints)

    def ours_from_arrays() -> gpuci.Hamiltonian:
        space = gpuci.fci_space(norb, nelec)
        return gpuci.Hamiltonian(gpuci.Integrals(h1, eri), space, backend=bench.backend)

    def absorbed() -> np.ndarray:
        return fci.direct_spin1.absorb_h1e(h1, eri, norb, nelec, 0.5)

    hamiltonian, table = ours_from_arrays(), absorbed()
    links = fci.cistring.gen_linkstr_index_trilidx(range(norb), nelec[0])
    general = np.random.default_rng(0).normal(size=(len(links),) * 2)
    for kind, peer, c, index in (
        ("general", "direct_spin1", general, (links, links)),
        ("spin-flip-symmetric", "direct_spin0", general + general.T, links),
    ):
        contract = getattr(fci, peer).contract_2e
        theirs = bench.time(lambda: contract(table, c, norb, nelec, index), repeats=3)  # noqa: B023
        ours = bench.time(lambda: hamiltonian @ c.ravel())  # noqa: B023
        check_equal(ours.result, theirs.result.ravel(), 1e-9, f"{name}, {kind}")
        bench.speedup(f"one H·v, {name}, {kind}", ours, theirs, f"PySCF {peer}", target=2.5)

    if file == "h12":
        ours = bench.time(lambda: ours_from_arrays() @ general.ravel())
        theirs = bench.time(lambda: fci.direct_spin1.contract_2e(absorbed(), general, norb, nelec))
        check_equal(ours.result, theirs.result.ravel(), 1e-9, f"{name}, with set-up")
        bench.speedup(f"one H·v, {name}, with set-up", ours, theirs, "PySCF direct_spin1")
    elif bench.backend == "native":
        peak, product = peak_memory(lambda: hamiltonian @ general.ravel())
        bench.memory(f"peak memory of H·v, {name}", peak, product.nbytes, "its result", target=None)


def compare_sampled(bench: Bench) -> None:
    ints = gpuci.read_fcidump(inputs.fcidump("n2_ccpvdz"))
    norb, nelec, strings = ints.norb, ints.nelec, np.sort(inputs.n2_strings())
    space = gpuci.product_space(strings, strings, norb)
    hamiltonian = gpuci.Hamiltonian(ints, space, backend=bench.backend)
    c = np.random.default_rng(0).normal(size=(len(strings),) * 2)
    ours = bench.time(lambda: hamiltonian @ c.ravel())

    selected = fci.selected_ci
    table = fci.direct_spin1.absorb_h1e(ints.h1, ints.eri, norb, nelec, 0.5)
    table = ao2mo.restore(1, table, norb)
    links = selected._all_linkstr_index((strings, strings), norb, nelec)
    vector = selected._as_SCIvector(c, (strings, strings))
    theirs = bench.time(lambda: selected.contract_2e(table, vector, norb, nelec, links), repeats=2)
    check_equal(ours.result, np.ravel(theirs.result + ints.core * c), 1e-9, "N₂")
    bench.speedup("one H·v, N₂ 1000 × 1000 strings", ours, theirs, "PySCF selected_ci", target=40)


def main() -> None:
    cases = {
        "h12": lambda bench: compare_full(bench, "h12", "H₁₂"),
        "h14": lambda bench: compare_full(bench, "h14", "H₁₄"),
        "n2": compare_sampled,
    }
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", choices=cases, help="one of the problems")
    bench = Bench("product", __doc__, parser)
    for name, compare in cases.items():
        if bench.args.only in (None, name):
            compare(bench)
    bench.finish()


if __name__ == "__main__":
    main()

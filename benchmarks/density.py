"""One- and two-particle density matrices, against H·v and against PySCF.

Our times include indexing the determinants; that of H·v does not. Vectors are random, so they
have no zeros and no symmetry unless a row says so.
"""

from collections.abc import Callable

import inputs
import numpy as np
from harness import Bench, check_equal, require

import gpuci

fci = require("pyscf.fci", "pyscf")


def random_state(*shape: int, seed: int = 0) -> np.ndarray:
    vector = np.random.default_rng(seed).normal(size=shape)
    return vector / np.linalg.norm(vector)


def compare(
    bench: Bench, work: str, run: Callable, run_peer: Callable, peer: str, target: float | None
) -> None:
    ours, theirs = bench.time(run), bench.time(run_peer, repeats=2)
    for own, other in zip(ours.result, theirs.result, strict=True):
        check_equal(own, np.asarray(other), 1e-11, work)
    bench.speedup(work, ours, theirs, f"PySCF {peer}", target)


def measure_list(bench: Bench) -> None:
    ints = gpuci.read_fcidump(inputs.fcidump("n2_ccpvdz"))
    dets = gpuci.read_determinants(inputs.n2_list("n2_100k"))
    vector = random_state(len(dets))
    hamiltonian = gpuci.Hamiltonian(ints, dets, backend=bench.backend)
    product = bench.time(lambda: hamiltonian @ vector, repeats=9)
    ours = bench.time(lambda: gpuci.rdm12(dets, vector, backend=bench.backend), repeats=9)
    dm1, dm2 = ours.result
    energy = ints.core + np.sum(ints.h1 * dm1.T) + np.sum(ints.eri * dm2) / 2
    check_equal(energy, vector @ product.result, 1e-10, "the energy from the densities")
    bench.cost("2-RDM, N₂ 100k", ours, product, "one matrix-free H·v", target=3)
    alone = bench.time(lambda: gpuci.rdm1(dets, vector, backend=bench.backend))
    check_equal(alone.result, dm1, 1e-12, "the 1-RDM")
    bench.cost("1-RDM, N₂ 100k", alone, product, "one matrix-free H·v")


def compare_full_space(bench: Bench) -> None:
    dets, size, backend = gpuci.fci_space(12, (6, 6)), (12, (6, 6)), bench.backend
    ket, bra = random_state(924, 924), random_state(924, 924, seed=1)
    singlet = (ket + ket.T) / np.linalg.norm(ket + ket.T)
    compare(
        bench,
        "2-RDM, H₁₂",
        lambda: gpuci.rdm12(dets, ket, backend=backend),
        lambda: fci.direct_spin1.make_rdm12(ket, *size),
        "direct_spin1",
        target=1,
    )
    compare(
        bench,
        "2-RDM, H₁₂, spin-flip-symmetric",
        lambda: gpuci.rdm12(dets, singlet, backend=backend),
        lambda: fci.direct_spin0.make_rdm12(singlet, *size),
        "direct_spin0",
        target=1,
    )
    compare(
        bench,
        "transition 2-RDM, H₁₂",
        lambda: gpuci.rdm12(dets, ket, bra=bra, backend=backend),
        lambda: fci.direct_spin1.trans_rdm12(bra, ket, *size),
        "direct_spin1",
        target=None,
    )
    compare(
        bench,
        "1-RDM, H₁₂",
        lambda: [gpuci.rdm1(dets, ket, backend=backend)],
        lambda: [fci.direct_spin1.make_rdm1(ket, *size)],
        "direct_spin1",
        target=None,
    )


def compare_sampled_space(bench: Bench) -> None:
    strings, size = np.sort(inputs.n2_strings()[:500]), (26, (5, 5))
    dets, vector = gpuci.product_space(strings, strings, 26), random_state(500, 500)
    tagged = fci.selected_ci._as_SCIvector(vector, (strings, strings))
    compare(
        bench,
        "2-RDM, N₂ 500 × 500 strings",
        lambda: gpuci.rdm12(dets, vector, backend=bench.backend)[1:],
        lambda: [fci.selected_ci.make_rdm2(tagged, *size)],
        "selected_ci",
        target=None,
    )


def main() -> None:
    bench = Bench("density", __doc__)
    measure_list(bench)
    compare_full_space(bench)
    compare_sampled_space(bench)
    bench.finish()


if __name__ == "__main__":
    main()

"""A GPU against this machine's CPU, with no peer installed. Run it with --backend cuda.

Every result is checked against the native backend's. Please send us the table that it prints.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import inputs
import numpy as np
from harness import Bench, check_equal

import gpuci

EXAMPLE = Path(__file__).parents[1] / "examples" / "n2.fcidump"


def compare(bench: Bench, name: str, work: Callable[[str], Any], tolerance: float = 1e-10) -> None:
    ours = bench.time(lambda: work(bench.backend), repeats=3)
    theirs = bench.time(lambda: work("native"), repeats=3)
    fetched = ours.result.get() if hasattr(ours.result, "get") else ours.result
    check_equal(fetched, theirs.result, tolerance, name)
    bench.speedup(name, ours, theirs, "native backend")


def compare_list(bench: Bench, name: str, ints: gpuci.Integrals, dets: gpuci.Determinants) -> None:
    def fresh(backend: str, rows: slice = slice(None)) -> gpuci.Hamiltonian:
        """A new list, so that moving it and indexing it are timed."""
        return gpuci.Hamiltonian(ints, dets[rows], backend=backend)

    def dense(backend: str) -> Any:
        return fresh(backend, slice(10_000)).to_dense(on_device=backend == "cuda")

    def sparse(backend: str) -> Any:
        return fresh(backend).to_csr(on_device=backend == "cuda")

    compare(bench, f"dense {min(len(dets), 10_000):,}², left on the device, {name}", dense)
    compare(bench, f"CSR, left on the device, {name}", sparse)
    compare(bench, f"CSR, on the host, {name}", lambda backend: fresh(backend).to_csr())
    compare_operator(bench, name, ints, dets)


def compare_operator(
    bench: Bench, name: str, ints: gpuci.Integrals, dets: gpuci.Determinants
) -> None:
    def solve(backend: str) -> np.ndarray:
        return gpuci.solve(gpuci.Hamiltonian(ints, dets, backend=backend)).energies

    vector = np.random.default_rng(0).normal(size=len(dets))
    ready = {b: gpuci.Hamiltonian(ints, dets, backend=b) for b in (bench.backend, "native")}
    vectors = {backend: H._engine.to_device(vector) for backend, H in ready.items()}
    compare(bench, f"H·v, vector on the device, {name}", lambda b: ready[b] @ vectors[b], 1e-9)
    compare(bench, f"ground state, {name}", solve, 1e-8)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--small", action="store_true", help="a quick trial on the example")
    bench = Bench("gpu", __doc__, parser)
    if bench.args.small:
        ints = gpuci.read_fcidump(EXAMPLE)
        dets = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=2)
        compare_list(bench, "N₂ CISD", ints, dets[:200])
    else:
        ints = gpuci.read_fcidump(inputs.fcidump("n2_ccpvdz"))
        for size in ("100k", "500k"):
            dets = gpuci.read_determinants(inputs.n2_list(f"n2_{size}"))
            compare_list(bench, f"N₂ {size}", ints, dets)
        ints = gpuci.read_fcidump(inputs.fcidump("h12"))
        compare_operator(bench, "H₁₂ FCI", ints, gpuci.fci_space(ints.norb, ints.nelec))
    bench.finish()


if __name__ == "__main__":
    main()

"""Matrices over determinant lists, against fulqrum and PyCI.

Our times start from the raw arrays, so they include every check and index. The peers' times
leave out their conversion of integrals and determinants, except in "file to energy".
"""

import argparse
from pathlib import Path
from typing import Any

import inputs
import numpy as np
from harness import THREADS, Bench, Timing, check_equal, peak_memory, require
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

import gpuci

fulqrum, pyci = require("fulqrum"), require("pyci", "qc-pyci")


class Problem:
    def __init__(self, fcidump: Path, dets: gpuci.Determinants | None, backend: str) -> None:
        ints = gpuci.read_fcidump(fcidump)
        self.fcidump, self.backend, self.core = fcidump, backend, ints.core
        self.dets = dets or gpuci.excitation_space(gpuci.lowest_determinant(ints), level=2)
        self._h1, self._eri = ints.h1, require("pyscf.ao2mo").restore(4, ints.eri, ints.norb)

    def integrals(self) -> gpuci.Integrals:
        return gpuci.Integrals(self._h1, self._eri, core=self.core)

    def hamiltonian(self) -> gpuci.Hamiltonian:
        dets = gpuci.Determinants(self.dets.alpha, self.dets.beta, self.dets.norb)
        return gpuci.Hamiltonian(self.integrals(), dets, backend=self.backend)

    def csr(self) -> csr_array:
        return self.hamiltonian().to_csr()

    def fulqrum_operator(self) -> Any:
        qubits = fulqrum.FermionicOperator.from_fcidump(str(self.fcidump))
        texts = [down + up for up, down in zip(*self.dets.to_bitstrings(), strict=True)]
        return fulqrum.SubspaceHamiltonian(
            qubits.extended_jw_transformation(), fulqrum.Subspace([texts])
        )

    def fulqrum_order(self) -> np.ndarray:
        """fulqrum sorts its determinants: our row of each of its rows."""
        return np.lexsort((self.dets.alpha[:, 0], self.dets.beta[:, 0]))

    def pyci_inputs(self) -> tuple[Any, Any]:
        strings = np.stack([self.dets.alpha, self.dets.beta], axis=1)
        wavefunction = pyci.fullci_wfn(self.dets.norb, *self.dets.nelec, strings)
        return pyci.hamiltonian(str(self.fcidump)), wavefunction


def compare_csr(bench: Bench, name: str, problem: Problem) -> Timing:
    """Returns the time of PyCI's build, with the operator."""
    ours = bench.time(problem.csr, repeats=9)
    vector = np.random.default_rng(0).normal(size=len(problem.dets))
    expected, order = ours.result @ vector, problem.fulqrum_order()

    operator = problem.fulqrum_operator()
    theirs = bench.time(operator.to_csr_linearoperator_fast, repeats=2, large=True)
    check_equal(expected[order], theirs.result.matvec(vector[order]), 1e-8, f"fulqrum, {name}")
    bench.speedup(f"CSR, {name}", ours, theirs, "fulqrum", target=15)

    integrals, wavefunction = problem.pyci_inputs()
    theirs = bench.time(lambda: pyci.sparse_op(integrals, wavefunction), repeats=2)
    check_equal(expected - problem.core * vector, theirs.result(vector), 1e-8, f"PyCI, {name}")
    bench.speedup(f"CSR, {name}", ours, theirs, "PyCI (one triangle)", target=15)

    entries = ours.result.nnz
    writing = bench.time(lambda: (np.ones(entries), np.ones(entries, np.int32)), large=True)
    bench.cost(f"CSR, {name}", ours, writing, "writing its arrays")
    return theirs


def compare_products(bench: Bench, problem: Problem) -> None:
    vector, order = np.random.default_rng(0).normal(size=len(problem.dets)), problem.fulqrum_order()
    operator, permuted = problem.fulqrum_operator(), vector[order]
    theirs = bench.time(lambda: operator.matvec(permuted), repeats=2)
    first = bench.time(lambda: problem.hamiltonian() @ vector, repeats=9)
    check_equal(first.result[order], theirs.result, 1e-8, "H·v")
    bench.speedup("matrix-free H·v, N₂ 100k", first, theirs, "fulqrum", target=30)


def compare_energies(bench: Bench, problem: Problem, list_file: Path, pyci_build: Timing) -> None:
    def solve() -> float:
        ints, dets = gpuci.read_fcidump(problem.fcidump), gpuci.read_determinants(list_file)
        return gpuci.solve(gpuci.Hamiltonian(ints, dets, backend=bench.backend)).energies[0]

    def solve_with_fulqrum() -> float:
        operator = problem.fulqrum_operator()
        start = np.zeros(len(problem.dets))
        start[operator.diagonal_vector().argmin()] = 1
        stored = operator.to_csr_linearoperator_fast()
        with threadpool_limits(1, "blas"):  # Idle BLAS threads would slow its products.
            return eigsh(stored, k=1, which="SA", v0=start, tol=1e-7)[0][0]

    ours, theirs = bench.time(solve), bench.time(solve_with_fulqrum)
    check_equal(ours.result, theirs.result, 1e-8, "fulqrum's energy")
    bench.speedup("file to energy, N₂ 100k", ours, theirs, "fulqrum + eigsh", target=5)
    solving = bench.time(lambda: pyci_build.result.solve(tol=1e-7)[0][0], repeats=0)
    check_equal(ours.result, solving.result, 1e-8, "PyCI's energy")
    theirs = Timing(pyci_build.seconds + solving.seconds)
    bench.speedup("file to energy, N₂ 100k", ours, theirs, "PyCI", target=5)


def measure_dense(bench: Bench, problem: Problem) -> None:
    dets = problem.dets[:10_000]
    ours = bench.time(
        lambda: gpuci.matrix_elements(problem.integrals(), dets, dets, backend=bench.backend),
        large=True,
    )
    sparse = gpuci.Hamiltonian(problem.integrals(), dets, backend="numpy").to_csr()
    check_equal(ours.result[::50], sparse[::50].toarray(), 1e-11, "dense elements")
    filling = bench.time(lambda: np.ones(ours.result.shape), large=True)
    bench.cost("dense 10,000 × 10,000", ours, filling, "filling the array", target=3)


def measure_scaling(bench: Bench, small: Problem, large: Problem) -> None:
    def per_entry(problem: Problem, threads: int = THREADS) -> float:
        with threadpool_limits(threads, "openmp"):
            build = bench.time(problem.csr, repeats=1, large=True)
        return build.seconds / build.result.nnz

    def in_turns(*cases: tuple[Problem, int]) -> list[Timing]:
        """The cases alternate, so that a drift in the machine's speed meets them alike."""
        rounds = [[per_entry(*case) for case in cases] for _ in range(10)]
        return [Timing(best) for best in np.min(rounds, axis=0).tolist()]

    timings = in_turns((large, THREADS), (small, THREADS))
    bench.cost("time per entry, N₂ 500k", *timings, "N₂ 100k", target=1.3)
    if bench.backend == "native" and THREADS > 1:
        timings = in_turns((small, 2), (small, 1))
        bench.speedup("time per entry, N₂ 100k, two threads", *timings, "one thread", target=1.7)
    for name, problem in (("N₂ 100k", small), ("N₂ 500k", large)):
        peak, matrix = peak_memory(problem.csr)
        size = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        bench.memory(f"peak memory, {name}", peak, 1.25 * size + 150e6, "1.25 × matrix + 150 MB")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--no-peers", action="store_true", help="only the rows that need none")
    bench = Bench("matrix", __doc__, parser)
    pyci.set_num_threads(THREADS)
    small, large = (
        Problem(inputs.fcidump("n2_ccpvdz"), gpuci.read_determinants(path), bench.backend)
        for path in map(inputs.n2_list, ("n2_100k", "n2_500k"))
    )
    if not bench.args.no_peers:
        compare_csr(bench, "H₂O CISD", Problem(inputs.fcidump("h2o_ccpvdz"), None, bench.backend))
        pyci_build = compare_csr(bench, "N₂ 100k", small)
        compare_products(bench, small)
        compare_energies(bench, small, inputs.n2_list("n2_100k"), pyci_build)
    measure_dense(bench, small)
    measure_scaling(bench, small, large)
    bench.finish()


if __name__ == "__main__":
    main()

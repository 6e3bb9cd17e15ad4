"""A sweep over the shapes of the input, which looks for sudden losses of speed.

Each axis changes one property of a space of about 20,000 determinants. A point is flagged if its
time per non-zero element (per root, for `solve`) is over five times that of a neighbouring point.
Two small, common jobs are also compared with PySCF and SciPy.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise

import numpy as np
from harness import Bench, Timing, check_equal, duration, require
from scipy.sparse.linalg import eigsh

import gpuci

SIZE, CLIFF = 20_000, 5

Point = tuple[str, gpuci.Integrals, gpuci.Determinants]


@cache
def integrals(norb: int, kind: str = "restricted") -> gpuci.Integrals:
    """Random integrals with rising orbital energies."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, norb, norb)) / norb
    if kind == "complex":
        factors = factors + 1j * rng.normal(size=factors.shape) / norb
    factors = factors + factors.conj().transpose(0, 2, 1)
    h1 = np.diag(np.log1p(np.arange(norb))) + factors[0] / 10
    eri = np.tensordot(factors, factors, (0, 0))
    if kind == "unrestricted":
        return gpuci.Integrals((h1, 1.1 * h1), (eri, 0.9 * eri, 1.1 * eri))
    return gpuci.Integrals(h1, eri, spinors=kind == "spinors")


def low_strings(norb: int, electrons: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` strings of lowest orbital energy, as Python integers, and those energies."""
    strings, energies, last = np.array([0], object), np.zeros(1), np.array([-1])
    for placed in range(electrons):
        rows, last = np.nonzero(last[:, None] < np.arange(norb - electrons + placed + 1))
        # The electrons still to come count at the lowest energies that are left to them.
        later = np.log1p(last[:, None] + np.arange(1, electrons - placed)).sum(axis=1)
        energies = energies[rows] + np.log1p(last)
        best = np.argsort(energies + later, kind="stable")[:count]
        rows, last, energies = rows[best], last[best], energies[best]
        strings = strings[rows] + 2 ** last.astype(object)
    return strings, energies


def low_list(norb: int, nelec: tuple[int, int]) -> gpuci.Determinants:
    """The determinants of lowest orbital energy, which resemble a selected list."""
    (alpha, first), (beta, second) = (
        low_strings(norb, nelec[0], SIZE),
        low_strings(norb, nelec[1], 500),
    )
    best = np.argsort((first[:, None] + second).ravel(), kind="stable")[:SIZE]
    rows, columns = np.divmod(best, len(beta))
    return gpuci.Determinants(list(alpha[rows]), list(beta[columns]), norb)


def electrons() -> Iterator[Point]:
    for count in 1, 2, 3, 5, 8, 12, 16, 20, 22:
        yield f"{count} of each spin", integrals(24), low_list(24, (count, count))


def orbitals() -> Iterator[Point]:
    for norb in 10, 16, 24, 32, 33, 48, 64, 65, 80:
        yield f"{norb} orbitals", integrals(norb), low_list(norb, (4, 4))


def imbalance() -> Iterator[Point]:
    for beta in range(6):
        yield f"{10 - beta} α, {beta} β", integrals(24), low_list(24, (10 - beta, beta))


def string_reuse() -> Iterator[Point]:
    rng = np.random.default_rng(0)
    for count in 150, 200, 300, 500, 1000, 2000, 4000, 8000, 16_000:
        strings = low_strings(24, 5, count)[0]
        rows, columns = np.divmod(rng.choice(count**2, SIZE, replace=False), count)
        dets = gpuci.Determinants(list(strings[rows]), list(strings[columns]), 24)
        yield f"{count} strings", integrals(24), dets


def beta_strings() -> Iterator[Point]:
    for count in 1, 2, 4, 8, 16, 32, 33, 64, 65, 128, 256, 1024, 2500, 5000, 10_000, SIZE:
        alpha, beta = (list(low_strings(24, 5, n)[0]) for n in (SIZE // count, count))
        yield f"{count} β strings in a product", integrals(24), gpuci.product_space(alpha, beta, 24)


def kinds() -> Iterator[Point]:
    for kind in "unrestricted", "restricted", "complex":
        yield kind, integrals(24, kind), low_list(24, (5, 5))
    yield "spinors", integrals(24, "spinors"), low_list(24, (10, 0))


def lattices() -> Iterator[Point]:
    for sites, nelec in (9, (4, 4)), (11, (3, 3)), (17, (2, 2)), (34, (2, 1)), (50, (3, 0)):
        ints = gpuci.hubbard(sites, u=4, nelec=nelec)
        yield f"{sum(nelec)} electrons on {sites} sites", ints, gpuci.fci_space(sites, nelec)


def sweep(bench: Bench, axis: Callable[[], Iterator[Point]]) -> None:
    """Time the CSR build and the matrix-free product along one axis."""
    builds, products = {}, {}
    for name, ints, dets in axis():
        new = partial(gpuci.Hamiltonian, ints, dets, backend=bench.backend)
        build = bench.time(lambda new=new: new().to_csr(), 2)
        vector, matrix = np.random.default_rng(0).normal(size=len(dets)), build.result
        product = bench.time(partial(new().dot, vector), 3)
        check_equal(product.result, matrix @ vector, 1e-9, name)
        builds[name], products[name] = build.seconds / matrix.nnz, product.seconds / matrix.nnz
    title = axis.__name__.replace("_", " ")
    report(bench, f"CSR, by {title}", builds)
    report(bench, f"H·v, by {title}", products)


def roots(bench: Bench) -> None:
    ints, dets, seconds = integrals(24), low_list(24, (5, 5))[:5000], {}
    for count in 1, 2, 4, 8, 16, 32, 64, 128:
        hamiltonian = gpuci.Hamiltonian(ints, dets, backend=bench.backend)
        run = bench.time(partial(gpuci.solve, hamiltonian, nroots=count), 1)
        seconds[f"{count} roots"] = run.seconds / count
    report(bench, "`solve`, by roots", seconds)


def report(bench: Bench, work: str, seconds: dict[str, float]) -> None:
    """Report the steepest step between neighbouring points, and all that are flagged."""
    names = list(seconds)
    print(*(f"{name}: {duration(seconds[name])}" for name in names), sep="; ", file=sys.stderr)
    steps = [*pairwise(names), *pairwise(reversed(names))]
    ratios = [seconds[slow] / seconds[fast] for slow, fast in steps]
    for (slow, fast), ratio in zip(steps, ratios, strict=True):
        if ratio > CLIFF or ratio == max(ratios):
            bench.cost(f"{work}: {slow}", Timing(seconds[slow]), Timing(seconds[fast]), fast, CLIFF)


def small_solve(bench: Bench) -> None:
    ints, solver = integrals(4), require("pyscf.fci").direct_spin1.FCI()
    h1, eri = ints.h1, ints.eri

    def solve() -> float:
        dets = gpuci.fci_space(4, (2, 2))
        hamiltonian = gpuci.Hamiltonian(gpuci.Integrals(h1, eri), dets, backend=bench.backend)
        return gpuci.solve(hamiltonian).energies[0]

    ours, theirs = (
        bench.time(solve, 30),
        bench.time(lambda: solver.kernel(h1, eri, 4, (2, 2))[0], 30),
    )
    check_equal(ours.result, theirs.result, 1e-9, "(4e, 4o)")
    bench.cost("a (4e, 4o) solve", ours, theirs, "PySCF", target=1.5)


def many_roots(bench: Bench) -> None:
    ints, dets = gpuci.hubbard(8, u=4), gpuci.fci_space(8, (4, 4))
    new = partial(gpuci.Hamiltonian, ints, dets, backend=bench.backend)
    start = np.random.default_rng(0).normal(size=len(dets))
    ours = bench.time(lambda: gpuci.solve(new(), nroots=100).energies, 2)
    theirs = bench.time(lambda: np.sort(eigsh(new().to_csr(), 100, which="SA", v0=start)[0]), 2)
    check_equal(ours.result, theirs.result, 1e-7, "100 roots")
    bench.cost("100 roots of 4,900 determinants", ours, theirs, "`to_csr` and `eigsh`", target=2)


def main() -> None:
    axes = electrons, orbitals, imbalance, string_reuse, beta_strings, kinds, lattices
    parts = {axis.__name__: partial(sweep, axis=axis) for axis in axes}
    parts |= {part.__name__: part for part in (roots, small_solve, many_roots)}
    parser = argparse.ArgumentParser()
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    bench = Bench("shapes", __doc__, parser)
    for name in bench.args.parts:
        parts[name](bench)
    bench.finish()


if __name__ == "__main__":
    main()

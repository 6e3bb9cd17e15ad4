"""The share of active lanes and the memory sectors of each hot kernel, counted by the emulator.

The counts describe PTX, know nothing of caches, and are not timings.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests" / "backends" / "cuda")]

import emulator  # noqa: E402
import ladder  # noqa: E402

import gpuci  # noqa: E402
from gpuci.backends import load_backend  # noqa: E402
from gpuci.backends.protocol import EntryFilter, RitzPairs  # noqa: E402

PRODUCT_STRINGS = 256  # Of each spin.
PT2_DETERMINANTS = 500
HEAD = (
    "| work | kernel | warp instructions | active lanes | sectors per load | sectors per store |\n"
    "|---|---|--:|--:|--:|--:|"
)


def list_work(ints, dets):
    """Yield (name, function), in an order in which each function does only its own work."""
    H = gpuci.Hamiltonian(ints, dets, backend="cuda")
    backend, block = load_backend("cuda"), np.random.default_rng(0).normal(size=(len(dets), 4))
    bra = dets[:: max(1, len(dets) // 128)][:128]
    yield "all pairs", lambda: gpuci.excitations(bra, dets, backend="cuda")
    yield "all pairs", lambda: gpuci.matrix_elements(ints, bra, dets, backend="cuda")
    couplings = []
    yield "index", lambda: couplings.append(backend.couple(ints.tables, dets, dets))
    H @ block[:, 0]  # H builds its own index now, so that the rows below do not count it.
    yield "CSR", H.to_csr
    yield "H·v", lambda: H @ block[:, 0]
    yield "H·v, 4 vectors", lambda: H @ block
    stored, rows = backend.store(couplings[0], EntryFilter()), backend.to_device(block.T.copy())
    yield "stored H·v", lambda: stored.multiply(rows[:1], backend.xp.empty_like(rows[:1]), 0.0)
    yield "stored, 4 vectors", lambda: stored.multiply(rows, backend.xp.empty_like(rows), 0.0)

    algebra, xp = backend.vectors(), backend.xp
    basis, images = (backend.to_device(np.tile(block.T, (2, 1))) for _ in range(2))
    pairs = RitzPairs(basis, images, np.ones((1, 8)), np.zeros(1), np.ones(1))
    diagonal, out = H.diagonal(on_device=True), xp.empty((1, len(dets)))
    yield "Davidson", lambda: algebra.overlaps(basis, images[:1])
    yield "Davidson", lambda: algebra.combine(pairs.weights, basis, out)
    yield "Davidson", lambda: algebra.corrections(pairs, diagonal, out)
    yield "2-RDM", lambda: gpuci.rdm12(dets, block[:, 0], backend="cuda")


def product_work(ints, dets):
    space = gpuci.product_space(*map(commonest, (dets.alpha, dets.beta)), dets.norb)
    vector = np.random.default_rng(0).normal(size=len(space))
    factored = gpuci.Hamiltonian(ints, space, backend="cuda")
    yield "product H·v", lambda: factored @ vector
    yield "product 2-RDM", lambda: gpuci.rdm12(space, vector, backend="cuda")


def selection_work(ints, dets):
    state = gpuci.solve(gpuci.Hamiltonian(ints, dets[:PT2_DETERMINANTS], backend="numpy"))
    yield "PT2", lambda: gpuci.pt2(ints, state, epsilon=1e-5, backend="cuda")


WORK = {"list": list_work, "product": product_work, "selection": selection_work}


def commonest(strings):
    distinct, counts = np.unique(strings, axis=0, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")[:PRODUCT_STRINGS]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fcidump", nargs="?", default=ROOT / "examples" / "n2.fcidump")
    parser.add_argument("dets", nargs="?", help="a list of determinants; by default CISDT")
    parser.add_argument("--size", type=int, help="use only the first so many determinants")
    parser.add_argument("--profile", metavar="KERNEL", help="also print its PTX, line by line")
    parser.add_argument("--work", nargs="+", choices=list(WORK), default=list(WORK))
    args = parser.parse_args()
    if not emulator.active():
        sys.exit("the counters come from the emulator; hide the GPU with CUDA_VISIBLE_DEVICES=")
    ints = gpuci.read_fcidump(args.fcidump)
    if args.dets:
        dets = gpuci.read_determinants(args.dets)[: args.size]
    else:
        dets = gpuci.excitation_space(gpuci.lowest_determinant(ints), level=3)[: args.size]
    print(f"{len(dets):,} determinants in {ints.norb} orbitals\n\n{HEAD}")
    profiles, seen = [], set()
    for work, run in (item for kind in args.work for item in WORK[kind](ints, dets)):
        with emulator.trace() as log:
            run()
        for name, counted in log.counters().items():
            if name in seen and not ladder.instances()[name][0].hot:
                continue
            seen.add(name)
            print(
                f"| {work} | `{name.replace('gpuci::', '')}` | {counted.instructions:,} "
                f"| {counted.active_lane_share:.0%} | {counted.sectors_per_load:.1f} "
                f"| {f'{counted.sectors_per_store:.1f}' if counted.stores else ''} |",
                flush=True,
            )
        profiles += [run for run in log.launches if args.profile and args.profile in run.name]
    if profiles:
        print(f"\n{profiles[0].name}\n{profiles[0].profile()}")
    hot = {kernel.name for kernel, _ in ladder.instances().values() if kernel.hot}
    if missed := hot - {ladder.instances()[name][0].name for name in seen}:
        print(f"\nHot kernels that this run did not launch: {', '.join(sorted(missed))}")


if __name__ == "__main__":
    main()

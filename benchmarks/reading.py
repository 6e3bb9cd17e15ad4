"""Reading FCIDUMP files, against PySCF's reader.

The large file lists every unique integral once, with 16 digits as PySCF writes them. It is made
in a temporary folder (about 500 MB for 100 orbitals) and read from the system's file cache.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from harness import Bench, check_equal, peak_memory, require

import gpuci

pyscf_fcidump = require("pyscf.tools.fcidump", "pyscf")


def write_dense_file(path: Path, norb: int) -> None:
    """Values are drawn from a pool of ready texts, since formatting each would take longest."""
    rng = np.random.default_rng(0)
    pool = rng.normal(size=1 << 16) * 10.0 ** rng.uniform(-7, 0, 1 << 16)
    values = np.array([f" {value:.16g}" for value in pool], object)
    pairs = np.array([f" {p + 1:4d} {q + 1:4d}" for p in range(norb) for q in range(p + 1)], object)
    with path.open("w") as stream:
        stream.write(f" &FCI NORB={norb},NELEC=10,MS2=0,\n  ISYM=1,\n &END\n")
        for row, pair in enumerate(pairs):
            stream.write("\n".join(rng.choice(values, row + 1) + pair + pairs[: row + 1]) + "\n")
        stream.write("\n".join(rng.choice(values, len(pairs)) + pairs + "  0  0"))
        stream.write("\n 1.5  0  0  0  0\n")


def compare(bench: Bench, folder: Path, norb: int, target: float | None) -> Path:
    write_dense_file(path := folder / f"{norb}.fcidump", norb)
    ours = bench.time(lambda: gpuci.read_fcidump(path), repeats=3)
    theirs = bench.time(lambda: pyscf_fcidump.read(str(path), verbose=False), repeats=3)
    table = ours.result.tables.mixed
    check_equal(table[np.tri(len(table), dtype=bool)], theirs.result["H2"], 0, "(pq|rs)")
    check_equal(ours.result.h1, theirs.result["H1"], 0, "h")
    bench.speedup(f"read an FCIDUMP of {norb} orbitals", ours, theirs, "PySCF", target)
    return path


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--norb", type=int, default=100, help="orbitals of the large file")
    bench = Bench("reading", __doc__, parser)
    with tempfile.TemporaryDirectory() as folder:
        compare(bench, Path(folder), 14, None)
        path = compare(bench, Path(folder), bench.args.norb, 5)
        peak, ints = peak_memory(lambda: gpuci.read_fcidump(path))
        work = f"peak memory, reading {ints.norb} orbitals"
        bench.memory(work, peak, ints.tables.mixed.nbytes, "the integrals returned", 1.25)
    bench.finish()


if __name__ == "__main__":
    main()

"""`gpuci build`: write the sparse Hamiltonian."""

from argparse import Namespace

from ..backends import EntryFilter
from ..backends.sparse import csr_bytes
from ..hamiltonian import operator_of
from ..io.matrices import shard_path, write_matrix
from ..runtime import format_bytes
from . import console
from .outputs import check_outputs
from .problem import make_hamiltonian
from .report import Report


def run(args: Namespace) -> int:
    check_outputs(args)
    report = Report(args)
    hamiltonian = make_hamiltonian(args)
    dets = hamiltonian.determinants
    dets.alpha  # noqa: B018  List a product space now: a refusal after the build would waste it.
    kept = EntryFilter(hamiltonian.integrals.core, args.threshold, args.triangle)
    matrix = operator_of(hamiltonian).shard(kept)
    write_matrix(args.output, matrix, dets, args.threshold, args.triangle, args.comm)

    entries = int(args.comm.sum(matrix.nnz))
    size = int(args.comm.sum(csr_bytes(matrix.shape, matrix.nnz, matrix.dtype)))
    description = f"{entries:,} entries, {format_bytes(size)}"
    if args.triangle:
        description += f", {args.triangle} triangle"
    if args.threshold:
        description += f", above {args.threshold:g}"
    report.add_problem(hamiltonian.integrals, dets, hamiltonian.backend)
    report.add_field("matrix", description, entries=entries, bytes=size)
    report.add_field("saved to", args.output, output=args.output)
    if args.comm.size > 1:
        shards = [shard_path(args.output, rank) for rank in range(args.comm.size)]
        report.add_field("shards", f"{shards[0]} to {shards[-1]}", shards=shards)
    report.show()
    return console.SUCCESS

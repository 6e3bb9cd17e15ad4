"""From the options to integrals and determinants."""

from argparse import Namespace
from dataclasses import replace

from ..backends import EntryFilter
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..integrals import Integrals
from ..io.fcidump.reader import Fcidump, load_fcidump
from ..io.lists import listing
from ..io.lists.reader import DeterminantFile, load_determinants
from ..runtime import available_memory, cap_needed, require_memory, require_under_cap
from ..solver import Request
from . import console
from .sizes import Size

_SMALLER = "choose a smaller space with --space, --frozen or --active, or use `gpuci select`"
_LIST_OPTIONS = ("dets_format", "bit_order", "beta_dets", "drop_invalid", "unique")


def read_file(args: Namespace) -> Fcidump:
    """The FCIDUMP as read, with the integrals of the active space."""
    for option in _LIST_OPTIONS:
        if getattr(args, option) and args.dets is None:
            raise InputError(f"--{option.replace('_', '-')} applies to a list; give --dets FILE")
    file = load_fcidump(args.fcidump, nelec=args.nelec, norb=args.norb, spinors=args.spinors)
    if args.frozen == 0 and args.active is None:
        return file
    active = file.integrals.active_space(frozen=args.frozen, active=args.active)
    return replace(file, integrals=active)


def read_integrals(args: Namespace) -> Integrals:
    file = read_file(args)
    _tell_notes(file.notes)
    return file.integrals


def read_list(args: Namespace, ints: Integrals) -> DeterminantFile:
    """The file of --dets as read."""
    request = listing.Request(
        norb=ints.norb,
        nelec=ints.nelec,
        format=args.dets_format,
        bit_order=args.bit_order,
        beta=args.beta_dets,
        # Typing --nelec is consent to dropping Qiskit's noisy samples.
        drop_invalid=args.drop_invalid or (None if args.nelec else False),
        unique=args.unique,
    )
    file = load_determinants(args.dets, request)
    _tell_notes(file.notes)
    return file


def describe_space(args: Namespace, ints: Integrals) -> Size:
    """The space that the options ask for. A named one is not yet listed, if that can wait."""
    if args.dets is None:
        size = Size(ints, space_name(args), args.backend)
    else:
        size = Size(ints, read_list(args, ints).determinants, args.backend)
    size = replace(size, ranks=args.comm.size if args.command != "info" else 1)
    if args.spin_complete and size.space != "fci":
        size = replace(size, space=size.determinants.spin_complete())
    if args.command == "build":
        return replace(size, selection=EntryFilter(ints.core, args.threshold, args.triangle))
    size = replace(size, resumable=getattr(args, "checkpoint", None) is not None)
    return replace(size, request=Request(nroots=args.roots, spin=getattr(args, "spin", None)))


def make_hamiltonian(args: Namespace) -> Hamiltonian:
    ints = read_integrals(args)
    base = cap_needed(0)
    size = describe_space(args, ints)
    _refuse_if_too_large(args, size, base)
    return Hamiltonian(ints, size.determinants, backend=args.backend, comm=args.mpi_comm)


def _refuse_if_too_large(args: Namespace, size: Size, base: int) -> None:
    """Judge the job as a whole: its first step may take minutes, or need far less than the rest.

    Like `gpuci info`, this counts from `base`, the cap that was needed before there was a list.
    """
    building = args.command == "build"
    least = size.certain_bytes(building)
    if not args.max_memory and least <= available_memory():
        return
    likely = max(least, (size.build_bytes() if building else size.solve_bytes()) or 0)
    what = f"a {args.command} over {format_count(size.dimension)} determinants"
    spent = cap_needed(0) - base
    require_under_cap(least - spent, what, _SMALLER, likely=likely - spent)
    if least - spent > available_memory():
        require_memory(likely - spent, what, _SMALLER)


def space_name(args: Namespace) -> str:
    if args.command == "select":
        return "selected"
    return "list" if args.dets is not None else args.space or "fci"


def format_count(count: int) -> str:
    if count < 10**15:
        return f"{count:,}"
    digits = str(count)
    return f"{digits[0]}.{digits[1:3]}e{len(digits) - 1}"


def _tell_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        console.tell(f"note: {note}")

"""From the options to integrals and determinants."""

import re
from argparse import Namespace
from dataclasses import replace

from ..backends import EntryFilter
from ..determinants import Determinants, restricted_space
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..integrals import Integrals
from ..integrals.integrals import nelec_of
from ..io.fcidump.reader import Fcidump, load_fcidump
from ..io.lists import listing
from ..io.lists.reader import DeterminantFile, load_determinants
from ..solver import Request
from ..solver.symmetry import Symmetry
from . import admission, console
from .frozen import check_cut
from .references import chosen_references
from .sizes import SPACE_LEVELS, Size
from .values import format_orbitals

_LIST_OPTIONS = ("dets_format", "bit_order", "beta_dets", "drop_invalid", "unique")


def read_file(args: Namespace) -> Fcidump:
    """The FCIDUMP as read, with the integrals of the active space."""
    for option in _LIST_OPTIONS:
        describes_guess = getattr(args, "guess", None) is not None and option != "beta_dets"
        if getattr(args, option) and args.dets is None and not describes_guess:
            raise InputError(f"--{option.replace('_', '-')} applies to a list; give --dets FILE")
    file = load_fcidump(args.fcidump, nelec=args.nelec, norb=args.norb, spinors=args.spinors)
    if args.frozen == 0 and args.active is None:
        return file
    active = file.integrals.active_space(frozen=args.frozen, active=args.active)
    check_cut(args, file.integrals)
    return replace(file, integrals=active)


def read_integrals(args: Namespace) -> Integrals:
    file = read_file(args)
    console.tell_notes(file.notes)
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
    console.tell_notes(file.notes)
    return file


def describe_space(args: Namespace, ints: Integrals) -> Size:
    """The space that the options ask for. A named one is not yet listed, if that can wait.

    Its references, if it has any, are left in `args.references`.
    """
    level = SPACE_LEVELS.get(space_name(args))
    args.references = references = chosen_references(args, ints, level)
    size = Size(ints, _space(args, ints), args.backend)
    if references and level and len(references.determinants) == 1:
        size = replace(size, reference=references.determinants)
    elif references and level:
        size = replace(size, space=references.excitations(level))
    elif (
        references
        and isinstance(size.space, Determinants)
        and references.determinants not in size.space
    ):
        raise InputError("--reference has determinants that are not in the space")
    size = replace(size, ranks=args.comm.size if args.command != "info" else 1)
    if args.spin_complete and size.space != "fci":
        size = replace(size, space=size.determinants.spin_complete())
    if args.command == "build":
        return replace(size, selection=EntryFilter(ints.core, args.threshold, args.triangle))
    size = replace(size, resumable=getattr(args, "checkpoint", None) is not None)
    irrep = None if args.irrep is None else Symmetry(ints, args.irrep, args.point_group).irrep
    return replace(size, request=Request(nroots=args.roots, spin=args.spin, irrep=irrep))


def _space(args: Namespace, ints: Integrals) -> Determinants | str:
    if not _is_restricted(args):
        return space_name(args) if args.dets is None else read_list(args, ints).determinants
    if args.dets is not None or args.space is not None:
        raise InputError("--group and --max-seniority define the space; drop --space and --dets")
    try:
        return restricted_space(
            ints.norb, nelec_of(ints), groups=args.group or (), max_seniority=args.max_seniority
        )
    except InputError as error:
        if not (found := re.match(r"groups\[(\d+)\](.*)", str(error))):
            raise
        orbitals = format_orbitals(args.group[int(found[1])][0])
        hint = " (over the active orbitals)" * ("numbered" in found[2])
        raise InputError(f"--group {orbitals}{found[2]}{hint}") from None


def _is_restricted(args: Namespace) -> bool:
    return args.group is not None or args.max_seniority is not None


def make_hamiltonian(args: Namespace) -> Hamiltonian:
    with admission.sizing(args):
        size = describe_space(args, read_integrals(args))
        needed = admission.needed_limit(args, size)
    admission.admit(args, size, needed)
    return Hamiltonian(size.ints, size.determinants, backend=args.backend, comm=args.mpi_comm)


def space_name(args: Namespace) -> str:
    if args.command == "select":
        return "selected"
    if _is_restricted(args):
        return "restricted"
    return "list" if args.dets is not None else args.space or "fci"

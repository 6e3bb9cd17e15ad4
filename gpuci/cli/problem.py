"""From the options to integrals and determinants."""

import math
from argparse import Namespace
from dataclasses import replace

from ..determinants import Determinants
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..integrals import Integrals
from ..io import load_determinants, load_fcidump
from ..io.fcidump.reader import Fcidump
from ..io.lists.reader import DeterminantFile
from ..memory import require_memory
from ..reference import lowest_determinant
from ..spaces import excitation_space, fci_space
from . import console

SPACE_LEVELS = {"cis": 1, "cisd": 2, "cisdt": 3, "cisdtq": 4, "fci": None}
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
    file = load_determinants(
        args.dets,
        norb=ints.norb,
        nelec=ints.nelec,
        format=args.dets_format,
        bit_order=args.bit_order,
        beta=args.beta_dets,
        # Typing --nelec is consent to dropping Qiskit's noisy samples.
        drop_invalid=args.drop_invalid or (None if args.nelec else False),
        unique=args.unique,
    )
    _tell_notes(file.notes)
    return file


def make_space(args: Namespace, ints: Integrals) -> Determinants:
    if args.dets is not None:
        dets = read_list(args, ints).determinants
    elif (level := SPACE_LEVELS[space_name(args)]) is not None:
        electrons(ints)
        dets = excitation_space(lowest_determinant(ints), level=level)
    else:
        # Even listing the strings of a hopeless space can take minutes.
        size = math.prod(math.comb(ints.norb, count) for count in electrons(ints))
        require_memory(
            size * ints.tables.dtype.itemsize,
            f"each vector over the full-CI space of {format_count(size)} determinants",
            "choose a smaller space with --space, --frozen or --active, or use `gpuci select`",
        )
        return fci_space(ints.norb, electrons(ints))
    return dets.spin_complete() if args.spin_complete else dets


def make_hamiltonian(args: Namespace) -> Hamiltonian:
    ints = read_integrals(args)
    return Hamiltonian(ints, make_space(args, ints), backend=args.backend)


def electrons(ints: Integrals) -> tuple[int, int]:
    if ints.nelec is None:
        raise InputError("the file gives no electron count; pass --nelec A,B")
    return ints.nelec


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

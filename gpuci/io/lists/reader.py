"""Reading lists of determinants, with or without coefficients."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from ...determinants import Determinants, ProductSpace, strings
from ...errors import InputError
from ...runtime.checks import as_electrons, as_flag
from ...storage.source import FilePath, opened
from .detection import DETERMINANT_FORMATS, read_listing
from .listing import Listing, Request
from .sieve import Sieve, of_spin

BitOrder = Literal["right", "left"]


@dataclass(frozen=True, eq=False)
class Wavefunction:
    """Determinants, and (states, N) coefficients as they were stored, without normalisation."""

    determinants: Determinants
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class DeterminantFile:
    """A file's determinants, any coefficients, its format, and what its user should know.

    `dropped` counts the rows that were left out for their number of electrons.
    """

    determinants: Determinants
    vectors: np.ndarray | None
    format: str
    dropped: int
    notes: tuple[str, ...]


def read_determinants(
    path: FilePath,
    *,
    norb: int | None = None,
    nelec: tuple[int, int] | None = None,
    format: str | None = None,
    bit_order: BitOrder | None = None,
    beta: FilePath | None = None,
    drop_invalid: bool | None = None,
    unique: bool = False,
) -> Determinants:
    """Read a list in the file's order. Its format is recognised, or else asked for.

    A file of strings for one spin gives a product space. Dropped rows are counted in a warning.

    Parameters
    ----------
    path
        .npz, Dice, MACIS, Quantum Package, SBD, Qiskit counts, integers or occupations.
    norb
        The number of orbitals: needed if the file does not say, and checked if it does.
    nelec
        The (nα, nβ) that every determinant must have.
    format
        The name of the format, as `gpuci solve --help` lists them for `--dets-format`.
    bit_order
        The side of a bit string on which orbital 0 is, "right" or "left".
    beta
        A file of β strings, if `path` has the α strings alone.
    drop_invalid
        Leave out rows that do not have `nelec` electrons, instead of refusing
        them. By default this is done only to Qiskit's samples.
    unique
        Keep the first of repeated rows instead of refusing them.
    """
    request = Request(norb, nelec, format, bit_order, beta, drop_invalid, unique)
    loaded = load_determinants(path, request)
    _warn_if_dropped(path, loaded)
    return loaded.determinants


def read_wavefunction(
    path: FilePath,
    *,
    norb: int | None = None,
    nelec: tuple[int, int] | None = None,
    format: str | None = None,
    drop_invalid: bool = False,
) -> Wavefunction:
    """Read determinants with their coefficients, whose signs are those of gpuci's determinants.

    Dice, MACIS, Quantum Package and .npz files with an array `vectors` have them. The options
    are those of `read_determinants`.
    """
    loaded = load_determinants(path, Request(norb, nelec, format, drop_invalid=drop_invalid))
    if loaded.vectors is None:
        raise InputError(f"{path}: this list has no coefficients; use read_determinants")
    _warn_if_dropped(path, loaded)
    return Wavefunction(loaded.determinants, loaded.vectors)


def load_determinants(path: FilePath, request: Request) -> DeterminantFile:
    """As `read_determinants`, but with the format, coefficients and notes, and never a warning."""
    request = _checked(request)
    if request.beta is not None:
        return _load_pair(path, request.beta, request)
    with opened(path) as source:
        listing = read_listing(source, request)
        sieve = _sieve_for(listing, request)
        dets, vectors = sieve.determinants(listing, request.nelec)
    notes = (*listing.notes, *sieve.notes)
    return DeterminantFile(dets, vectors, listing.format, sieve.dropped, notes)


def _load_pair(alpha: FilePath, beta: FilePath, request: Request) -> DeterminantFile:
    first = replace(request, nelec=of_spin(request.nelec, 0))
    with opened(alpha) as source:
        listing = read_listing(source, first)
        sieve = _sieve_for(listing, request)
        up = sieve.one_spin(listing, first.nelec)
    second = replace(request, nelec=of_spin(request.nelec, 1), norb=listing.norb)
    with opened(beta) as source:
        down = sieve.one_spin(read_listing(source, second), second.nelec)
    dets, notes = ProductSpace(up, down, listing.norb, unique=False), (*listing.notes, *sieve.notes)
    return DeterminantFile(dets, None, listing.format, sieve.dropped, notes)


def _checked(request: Request) -> Request:
    for name, value, choices in (
        ("format", request.format, DETERMINANT_FORMATS),
        ("bit_order", request.bit_order, get_args(BitOrder)),
    ):
        if value is not None and not (isinstance(value, str) and value in choices):
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    norb, nelec = request.norb, request.nelec
    norb = None if norb is None else strings.as_orbital_count(norb)
    nelec = None if nelec is None else as_electrons(nelec, norb or strings.MAX_ORBITALS)
    as_flag(request.unique, "unique")
    if as_flag(request.drop_invalid, "drop_invalid") and nelec is None:
        raise InputError("drop_invalid (--drop-invalid) needs nelec= (--nelec), the count to keep")
    return replace(request, norb=norb, nelec=nelec)


def _sieve_for(listing: Listing, request: Request) -> Sieve:
    drop = listing.format == "qiskit" if request.drop_invalid is None else request.drop_invalid
    return Sieve(drop, request.unique)


def _warn_if_dropped(path: FilePath, loaded: DeterminantFile) -> None:
    if loaded.dropped:
        notes = "; ".join(note for note in loaded.notes if note.startswith("dropped"))
        warnings.warn(f"{path}: {notes}", stacklevel=3)

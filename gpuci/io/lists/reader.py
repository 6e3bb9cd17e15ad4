"""From a file's listing to checked determinants."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ... import strings
from ...checks import as_electrons
from ...determinants import Determinants, ProductSpace, trusted_list
from ...errors import InputError
from ..source import FilePath, opened
from .detection import DETERMINANT_FORMATS, read_listing
from .listing import Listing, Request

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

    A file of strings for one spin gives a product space. Dropped rows are counted in a warning;
    `gpuci.io.load_determinants` returns the count instead.

    Args:
        path: .npz, Dice, MACIS, Quantum Package, SBD, Qiskit counts, integers or occupations.
        norb: The number of orbitals: needed if the file does not say, and checked if it does.
        nelec: The (nα, nβ) that every determinant must have.
        format: One of `gpuci.io.DETERMINANT_FORMATS`.
        bit_order: The side of a bit string on which orbital 0 is, "right" or "left".
        beta: A file of β strings, if `path` has the α strings alone.
        drop_invalid: Leave out rows that do not have `nelec` electrons, instead of refusing
            them. By default this is done only to Qiskit's samples.
        unique: Keep the first of repeated rows instead of refusing them.
    """
    loaded = load_determinants(
        path,
        norb=norb,
        nelec=nelec,
        format=format,
        bit_order=bit_order,
        beta=beta,
        drop_invalid=drop_invalid,
        unique=unique,
    )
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
    loaded = load_determinants(
        path, norb=norb, nelec=nelec, format=format, drop_invalid=drop_invalid
    )
    if loaded.vectors is None:
        raise InputError(f"{path}: this list has no coefficients; use read_determinants")
    _warn_if_dropped(path, loaded)
    return Wavefunction(loaded.determinants, loaded.vectors)


def load_determinants(
    path: FilePath,
    *,
    norb: int | None = None,
    nelec: tuple[int, int] | None = None,
    format: str | None = None,
    bit_order: BitOrder | None = None,
    beta: FilePath | None = None,
    drop_invalid: bool | None = None,
    unique: bool = False,
) -> DeterminantFile:
    """As `read_determinants`, but with the format, coefficients and notes, and never a warning."""
    for name, value, choices in (
        ("format", format, DETERMINANT_FORMATS),
        ("bit_order", bit_order, ("right", "left")),
    ):
        if value is not None and not (isinstance(value, str) and value in choices):
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    norb = None if norb is None else strings.as_orbital_count(norb)
    nelec = None if nelec is None else as_electrons(nelec, norb or strings.MAX_ORBITALS)
    if drop_invalid and nelec is None:
        raise InputError("drop_invalid (--drop-invalid) needs nelec= (--nelec), the count to keep")
    request = Request(norb, nelec, format, bit_order)
    if beta is not None:
        request = replace(request, nelec=nelec and (nelec[0], nelec[0]), one_spin=True)
    with opened(path) as source:
        listing = _checked_orbitals(read_listing(source, request), request)
        sieve = _Sieve(listing.format == "qiskit" if drop_invalid is None else drop_invalid, unique)
        if beta is None:
            dets, vectors = _determinants(listing, nelec, sieve)
        else:
            up = sieve.strings(_one_spin(listing), nelec and nelec[0])
    if beta is not None:
        request = replace(request, nelec=nelec and (nelec[1], nelec[1]), norb=listing.norb)
        with opened(beta) as source:
            other = _checked_orbitals(read_listing(source, request), request)
            down = sieve.strings(_one_spin(other), nelec and nelec[1])
        dets, vectors = ProductSpace(up, down, listing.norb, unique=False), None
    notes = (*listing.notes, *sieve.notes)
    return DeterminantFile(dets, vectors, listing.format, sieve.dropped, notes)


def _warn_if_dropped(path: FilePath, loaded: DeterminantFile) -> None:
    if loaded.dropped:
        notes = "; ".join(note for note in loaded.notes if note.startswith("dropped"))
        warnings.warn(f"{path}: {notes}", stacklevel=3)


def _checked_orbitals(listing: Listing, request: Request) -> Listing:
    if request.norb not in (None, strings.as_orbital_count(listing.norb)):
        raise InputError(
            f"the list has {listing.norb} orbitals, but the integrals or norb= (--norb) have "
            f"{request.norb}; use the list and the integrals of one active space"
        )
    return listing


def _one_spin(listing: Listing) -> Listing:
    if listing.beta is not None:
        raise InputError("it lists whole determinants; leave out beta= (--beta-dets)")
    return listing


class _Sieve:
    """Refuses or drops rows with the wrong electrons, and repeated ones."""

    def __init__(self, drop_invalid: bool, unique: bool) -> None:
        self.drop_invalid, self.unique = drop_invalid, unique
        self.dropped = 0
        self.notes: list[str] = []

    def strings(self, listing: Listing, electrons: int | None) -> np.ndarray:
        return listing.alpha[self.rows(listing, None if electrons is None else (electrons,) * 2)]

    def rows(self, listing: Listing, nelec: tuple[int, int] | None) -> np.ndarray | slice:
        spins = listing.spins
        valid, table = listing.matches(nelec), np.hstack(spins)
        kept: np.ndarray | slice = slice(None)
        if not valid.all():
            if nelec is None or not self.drop_invalid or not valid.any():
                raise _wrong_electrons(listing, spins, valid, nelec)
            kept = np.flatnonzero(valid)
            self.dropped += len(valid) - len(kept)
            self.notes.append(
                f"dropped {len(valid) - len(kept)} of {len(valid)} rows with the wrong number of "
                f"electrons; {len(kept)} remain"
            )
        if repeat := strings.first_duplicate(table[kept]):
            kept = np.flatnonzero(valid)
            if not self.unique:
                first, second = (listing.place(int(kept[row])) for row in repeat)
                raise InputError(
                    f"duplicate determinants: {first} and {second} are the same; "
                    "pass unique=True (--unique) to keep the first of each"
                )
            kept = kept[np.sort(strings.unique_rows(table[kept])[0])]
            self.notes.append(f"left out {valid.sum() - len(kept)} repeated rows")
        return kept


def _wrong_electrons(
    listing: Listing, spins: list[np.ndarray], valid: np.ndarray, nelec: tuple[int, int] | None
) -> InputError:
    def electrons(row: int) -> str:
        counts = ",".join(str(strings.electron_counts(spin[row])) for spin in spins)
        return f"{listing.place(row)} has {counts}"

    wrong = electrons(int(valid.argmin()))
    if nelec is None:
        return InputError(
            f"mixed electron counts: {electrons(0)} electrons but {wrong}; say which to keep with "
            "nelec= (--nelec A,B) and drop_invalid=True (--drop-invalid)"
        )
    wanted = ",".join(map(str, nelec[: len(spins)]))
    if not valid.any():
        return InputError(
            f"no row has the {wanted} electrons asked for ({wrong}); "
            "check nelec= (--nelec) and the integrals"
        )
    return InputError(
        f"mixed electron counts: {len(valid) - valid.sum()} of {len(valid)} rows do not have "
        f"{wanted} electrons ({wrong}); pass drop_invalid=True (--drop-invalid) to leave them out"
    )


def _determinants(
    listing: Listing, nelec: tuple[int, int] | None, sieve: _Sieve
) -> tuple[Determinants, np.ndarray | None]:
    if listing.beta is None:
        return _product_with_itself(listing, nelec, sieve), None
    if listing.is_product:
        spins = [replace(listing, alpha=x, beta=None) for x in (listing.alpha, listing.beta)]
        rows = [sieve.rows(x, nelec and (nelec[spin],) * 2) for spin, x in enumerate(spins)]  # type: ignore[arg-type]
        space = ProductSpace(
            listing.alpha[rows[0]], listing.beta[rows[1]], listing.norb, unique=False
        )
        if (vectors := listing.vectors) is not None:
            grid = vectors.reshape(len(vectors), len(listing.alpha), len(listing.beta))
            vectors = grid[:, rows[0]][:, :, rows[1]].reshape(len(vectors), len(space))
        return space, vectors
    kept = sieve.rows(listing, nelec)
    alpha, beta = listing.alpha[kept], listing.beta[kept]
    up, down = (strings.common_electron_count(spin[:1], "strings") for spin in (alpha, beta))
    dets = trusted_list(alpha, beta, listing.norb, (up, down))
    return dets, None if listing.vectors is None else listing.vectors[:, kept]


def _product_with_itself(
    listing: Listing, nelec: tuple[int, int] | None, sieve: _Sieve
) -> Determinants:
    if nelec and nelec[0] != nelec[1] and all(nelec):
        raise InputError(
            f"it lists the strings of one spin, which cannot serve for both with nelec={nelec}; "
            "give the beta strings with beta= (--beta-dets)"
        )
    listed = sieve.strings(listing, nelec and max(nelec))
    up, down = (listed if count else [0] for count in nelec or (1, 1))
    sieve.notes.append(
        f"the file has {len(listed)} strings of one spin; the space is their product"
    )
    return ProductSpace(up, down, listing.norb, unique=False)

"""Lists of 0 and 1: SBD's strings and determinants, and Qiskit's samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...determinants import strings
from ...errors import InputError
from ..numerals import is_real
from .listing import Listing, Request, Rows, character_grid, choose

_Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]

# From columns that start at orbital 0 to α and β.
_SPLITS: dict[str, _Split] = {
    "sbd": lambda bits: (bits, None),
    "qiskit": lambda bits: (bits[:, : bits.shape[1] // 2], bits[:, bits.shape[1] // 2 :]),
    "sbd-interleaved": lambda bits: (bits[:, ::2], bits[:, 1::2]),
}
# The electrons' mean orbital, as a fraction of the highest, below which they plainly start there.
_LOW_END = 0.45


def read_bitstrings(rows: Rows, request: Request) -> Listing:
    """One bit string a line, perhaps with a count; or an α and a β string."""
    columns = [text.split() for text in rows.texts]
    first = columns[0]
    is_pair = len(first) == 2 and len(first[0]) == len(first[1]) and not first[1].strip("01")
    for row, parts in enumerate(columns):
        if len(parts) != len(first) or len(parts) > 2 or not (len(parts) == 1 or is_real(parts[1])):
            raise rows.error(
                row, "expected a bit string, with a count or a β string on all lines or none"
            )
    bits = _bits([parts[0] for parts in columns], rows, request)
    if is_pair:
        second = _bits([parts[1] for parts in columns], rows, request)
        return _read_pairs(bits, second, rows, request)

    width = bits.shape[1]
    names = ["sbd"] if request.norb in (None, width) else []
    if width % 2 == 0 and request.norb in (None, width // 2) and not request.one_spin:
        names += ["qiskit", "sbd-interleaved"]
    if not names or request.format not in (None, *names):
        raise InputError(
            f"the bit strings have {width} bits, which does not fit "
            + (f"format={request.format!r} and " if request.format else "")
            + f"norb={request.norb}: one spin takes norb bits, and a determinant twice as many"
        )
    readings = {name: partial(_listing, name, bits, rows) for name in names}
    return _checked_order(choose(readings, request), request)


def read_samples(rows: Rows, request: Request) -> Listing:
    """The keys of Qiskit's counts, whose order is that of Qiskit unless the caller says."""
    words = [text.replace(" ", "").replace("_", "").lower() for text in rows.texts]
    if words[0].startswith("0x"):
        words = _from_hexadecimal(words, rows, request)
    bits = _bits(words, rows, request)
    name = request.format or "qiskit"
    if name not in _SPLITS:
        raise InputError(f"the file holds bit strings, not format={name!r}; leave format out")
    if name != "sbd" and bits.shape[1] % 2:
        raise InputError(f"whole determinants need an even number of bits, not {bits.shape[1]}")
    return _listing(name, bits, rows)


def _bits(words: list[str], rows: Rows, request: Request) -> np.ndarray:
    """(N, width) booleans that start at orbital 0."""
    bits = character_grid(words, "01", rows) == ord("1")
    return bits if request.bit_order == "left" else bits[:, ::-1]


def _from_hexadecimal(words: list[str], rows: Rows, request: Request) -> list[str]:
    if request.norb is None:
        raise InputError("hexadecimal keys do not give the number of orbitals; pass norb= (--norb)")
    width = 2 * request.norb
    for row, word in enumerate(words):
        digits = word.removeprefix("0x")
        if not digits or digits.strip("0123456789abcdef") or int(digits, 16) >> width:
            raise rows.error(row, f"expected a hexadecimal number of at most {width} bits")
    return [f"{int(word, 16):0{width}b}" for word in words]


def _listing(name: str, bits: np.ndarray, rows: Rows) -> Listing:
    alpha, beta = _SPLITS[name](bits)
    down = None if beta is None else strings.from_bits(beta)
    return Listing(name, alpha.shape[1], strings.from_bits(alpha), down, rows.place)


def _read_pairs(left: np.ndarray, right: np.ndarray, rows: Rows, request: Request) -> Listing:
    if request.format not in (None, "bitstrings", "qiskit"):
        raise rows.error(
            0,
            f"format={request.format!r} has one bit string a line; for an α and a β string pass "
            "format='bitstrings' (--dets-format bitstrings)",
        )
    spins = [strings.from_bits(left), strings.from_bits(right)]
    if request.format == "qiskit":  # A space between the registers, β first.
        spins.reverse()
    listing = Listing(request.format or "bitstrings", left.shape[1], spins[0], spins[1], rows.place)
    return _checked_order(listing, request)


def _checked_order(listing: Listing, request: Request) -> Listing:
    """Plain text does not say where orbital 0 is: take the right only if the electrons agree."""
    if request.bit_order or request.format in _SPLITS:
        return listing
    spins = listing.spins
    bits = [strings.to_bits(spin, listing.norb) for spin in spins]
    filling = sum(spin.sum(axis=0) for spin in bits)
    if np.dot(filling, np.arange(listing.norb)) <= _LOW_END * (listing.norb - 1) * np.sum(filling):
        return replace(listing, notes=["orbital 0 was taken to be the rightmost bit"])
    mirrored = np.hstack([strings.from_bits(spin[:, ::-1]) for spin in bits])
    if len(spins) == 1 and (strings.find_rows(np.hstack(spins), mirrored) >= 0).all():
        return listing  # Both orders give the same space.
    raise InputError(
        "the bit order is ambiguous: the electrons do not gather at the right, where SBD and "
        "Qiskit put orbital 0; pass bit_order='left' or 'right' (--bit-order) for its side"
    )

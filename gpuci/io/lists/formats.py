"""The parsers of other programs' lists of determinants. Each returns a `Listing`.

Dice, MACIS and Quantum Package write one character for each orbital, orbital 0 first. Their
coefficients are for (α creators)(β creators), like gpuci's, so no sign changes. SBD and Qiskit
write bit strings. Other lists hold whole numbers: occupied orbitals, or strings as integers.
"""

import re
import struct
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...determinants import strings
from ...errors import InputError, Message
from ...runtime import require_memory
from ..numerals import is_count, is_real, parse_real
from .listing import ASK_NORB, Listing, Request, Rows, character_grid, choose, require_list_memory

DICE_HEADING = "printing most important determinants"
_LETTERS = "02abud"
_STATE = re.compile(r"state[\s:]*\d+")

_Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]

# From columns that start at orbital 0 to α and β.
_SPLITS: dict[str, _Split] = {
    "sbd": lambda bits: (bits, None),
    "qiskit": lambda bits: (bits[:, : bits.shape[1] // 2], bits[:, bits.shape[1] // 2 :]),
    "sbd-interleaved": lambda bits: (bits[:, ::2], bits[:, 1::2]),
}
# The electrons' mean orbital, as a fraction of the highest, below which they plainly start there.
_LOW_END = 0.45

_MAX_DIGITS = 4000  # Python refuses to convert more.
_BETWEEN_SPINS = re.compile(r"[|;/]|[\])}][\s,]*[\[({]")
_PUNCTUATION = str.maketrans("[](){},", " " * 7)

_Groups = list[list[list[int]]]  # For each line, one or two lists of numbers.


def _from_letters(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    alpha, beta = (np.isin(grid, list(letters)) for letters in (b"2au", b"2bd"))
    return strings.from_bits(alpha), strings.from_bits(beta)


def read_letters(rows: Rows) -> Listing:
    """Dice's `2 a b 0` or MACIS's `2ud0`, after an optional index and coefficient."""
    counts = rows.texts[0].split()
    has_counts = len(counts) == 4 and all(map(is_count, counts)) and counts[0] != "0"
    if has_counts and len(rows) > 1 and len(rows.texts[1].split()) <= 2:
        listing = _read_columns(rows[1:])
        first = (listing.alpha[0], listing.spins[-1][0])
        found = [len(listing.alpha), listing.norb, *map(strings.electron_counts, first)]
        if found != [int(word) for word in counts]:
            raise rows.error(
                0,
                f"these are the determinants, orbitals and electrons promised, but "
                f"{' '.join(map(str, found))} follow; the file is cut short or was edited",
            )
        return replace(listing, format="macis")
    return _read_columns(rows)


def _read_columns(rows: Rows) -> Listing:
    leading = _leading_columns(rows)
    words, coefficients = [], []
    for row, text in enumerate(rows.texts):
        parts = text.split()
        if len(parts) <= leading or (leading == 2 and not is_count(parts[0])):
            raise rows.error(row, "expected a coefficient and occupations; is the line cut short?")
        words.append("".join(parts[leading:]))
        if leading:
            coefficients.append(parse_real(parts[leading - 1], rows.numbers[row]))
    grid = character_grid(words, _LETTERS, rows)
    name = "macis" if np.isin(grid, list(b"ud")).any() else "dice"
    vectors = np.array([coefficients]) if leading else None
    return Listing(name, grid.shape[1], *_from_letters(grid), rows.place, vectors)


def _leading_columns(rows: Rows) -> int:
    """0 for occupations alone, 1 after a coefficient, 2 after an index and a coefficient."""
    sample = [text.split() for text in rows.texts[:100]]
    for columns in (2, 1):
        words = [parts[columns - 1] for parts in sample if len(parts) >= columns]
        if 2 * sum(bool(word.strip(_LETTERS)) and is_real(word) for word in words) >= len(sample):
            return columns
    return 0


def read_dice_output(rows: Rows) -> Listing:
    """The last list that Dice printed. Each state has its own; together they give one."""
    start = max((row for row, text in enumerate(rows.texts) if DICE_HEADING in text), default=-1)
    states: list[list[int]] = [[]]
    for row in range(start + 1, len(rows)):
        text = rows.texts[row]
        if _STATE.fullmatch(text):
            states.append([])
        elif text[0].isdigit():
            states[-1].append(row)
        elif any(states):
            if all(word in ("0", "2", "a", "b") for word in text.split()[-3:]):
                raise rows.error(row, "expected an index, a coefficient and occupations")
            break
    parts = [rows.take(state) for state in states if state]
    if not parts:
        raise InputError("Dice's heading is followed by no determinants; is the file cut short?")
    listings = [_read_columns(part) for part in parts]
    merged = listings[0] if len(parts) == 1 else _merge_states(listings)
    with np.errstate(over="ignore"):
        weight = 1.0 if merged.vectors is None else (merged.vectors**2).sum(axis=1).min()
    if weight < 0.999:
        merged.notes.append(
            f"Dice printed only leading determinants, with a weight of {weight:.3f}"
        )
    return merged


def _merge_states(listings: list[Listing]) -> Listing:
    if len({x.norb for x in listings}) > 1 or any(x.vectors is None for x in listings):
        raise InputError("the states differ in their orbitals or lack coefficients")
    rows = np.vstack([np.hstack(x.spins) for x in listings])
    first, ids = strings.unique_rows(rows)
    kept = np.sort(first)
    columns = np.searchsorted(kept, first[ids])
    require_memory(16 * len(listings) * len(kept), "merging the states", "keep fewer of them")
    vectors = np.zeros((len(listings), len(kept)))
    states = np.repeat(np.arange(len(listings)), [len(x.alpha) for x in listings])
    vectors[states, columns] = np.hstack([x.vectors for x in listings])[0]  # type: ignore[misc]
    places = [x.place(row) for x in listings for row in range(len(x.alpha))]
    alpha, beta = np.hsplit(rows[kept], 2)
    return Listing("dice", listings[0].norb, alpha, beta, lambda row: places[kept[row]], vectors)


def is_dice_binary(content: bytes) -> bool:
    if len(content) < 8:
        return False
    count, norb = struct.unpack_from("<ii", content)
    return (
        count > 0
        and 0 < norb <= strings.MAX_ORBITALS
        and content[16:17] in (b"0", b"2", b"a", b"b")
    )


def read_dice_binary(content: bytes) -> Listing:
    count, norb = struct.unpack_from("<ii", content)
    if len(content) != (size := 8 + count * (8 + norb)):
        raise InputError(
            f"Dice's {count} determinants of {norb} orbitals take {size} bytes, but the file has "
            f"{len(content)}; it is damaged or cut short"
        )
    records = np.frombuffer(content, [("value", "<f8"), ("letters", "u1", (norb,))], offset=8)
    grid, vector = records["letters"], records["value"].astype(float)
    if (bad := ~np.isfinite(vector) | ~np.isin(grid, list(b"02ab")).all(axis=1)).any():
        raise InputError(f"record {bad.argmax() + 1} is not a coefficient and 2, a, b or 0")
    return Listing(
        "dice", norb, *_from_letters(grid), lambda row: f"record {row + 1}", vector[None]
    )


def read_quantum_package(rows: Rows, request: Request) -> Listing:
    """A line of coefficients, one for each state, then α and β as lines of + and -."""
    if len(rows) % 3:
        misplaced = (
            r for r, text in enumerate(rows.texts) if bool(text.strip("+-| ")) == bool(r % 3)
        )
        raise rows.error(
            next(misplaced, len(rows) - 1),
            "expected a coefficient and two lines of + and - for each determinant; "
            "the file is damaged or cut short",
        )
    heads = rows[::3]
    coefficients = [
        [parse_real(word, number) for word in text.split()]
        for text, number in zip(heads.texts, heads.numbers, strict=True)
    ]
    for row, values in enumerate(coefficients):
        if len(values) != len(coefficients[0]):
            raise heads.error(row, f"expected {len(coefficients[0])} coefficients")
    spins = rows.take([row for row in range(len(rows)) if row % 3])
    words = [text.replace("|", "").replace(" ", "") for text in spins.texts]
    bits = character_grid(words, "+-", spins) == ord("+")
    used = int(np.flatnonzero(bits.any(axis=0)).max(initial=0)) + 1
    norb = request.norb or used
    notes: list[str] = []
    if used > norb:
        raise spins.error(int(bits[:, norb:].any(axis=1).argmax()), f"an electron is above {norb=}")
    if request.norb is None:
        note = "the strings are padded, so {norb} is the last orbital used; pass {norb:=}"
        notes.append(Message(note, norb=used))
    padded = np.zeros((len(bits), norb), bool)
    padded[:, :used] = bits[:, :used]
    alpha, beta = strings.from_bits(padded[::2]), strings.from_bits(padded[1::2])
    vectors = np.array(coefficients).T.copy()
    return Listing("quantum-package", norb, alpha, beta, heads.place, vectors, notes=notes)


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
        named = Message("{format} and ", format=request.format) if request.format else ""
        text = "the bit strings have {} bits, which does not fit {}norb={}: {}"
        rule = "one spin takes norb bits, and a determinant twice as many"
        raise InputError(Message(text, width, named, request.norb, rule))
    readings = {name: partial(_from_bits, name, bits, rows) for name in names}
    return _checked_order(choose(readings, request), request)


def read_samples(rows: Rows, request: Request) -> Listing:
    """The keys of Qiskit's counts, whose order is that of Qiskit unless the caller says."""
    words = [text.replace(" ", "").replace("_", "").lower() for text in rows.texts]
    if words[0].startswith("0x"):
        words = _from_hexadecimal(words, rows, request)
    bits = _bits(words, rows, request)
    name = request.format or "qiskit"
    if name not in _SPLITS:
        text = "the file holds bit strings, not {format}; leave {} out"
        raise InputError(Message(text, Message("{format}"), format=name))
    if name != "sbd" and bits.shape[1] % 2:
        raise InputError(f"whole determinants need an even number of bits, not {bits.shape[1]}")
    return _from_bits(name, bits, rows)


def _bits(words: list[str], rows: Rows, request: Request) -> np.ndarray:
    """(N, width) booleans that start at orbital 0."""
    bits = character_grid(words, "01", rows) == ord("1")
    return bits if request.bit_order == "left" else bits[:, ::-1]


def _from_hexadecimal(words: list[str], rows: Rows, request: Request) -> list[str]:
    if request.norb is None:
        text = "hexadecimal keys do not give the number of orbitals; pass {norb:=}"
        raise InputError(Message(text))
    width = 2 * request.norb
    for row, word in enumerate(words):
        digits = word.removeprefix("0x")
        if not digits or digits.strip("0123456789abcdef") or int(digits, 16) >> width:
            raise rows.error(row, f"expected a hexadecimal number of at most {width} bits")
    return [f"{int(word, 16):0{width}b}" for word in words]


def _from_bits(name: str, bits: np.ndarray, rows: Rows) -> Listing:
    alpha, beta = _SPLITS[name](bits)
    down = None if beta is None else strings.from_bits(beta)
    return Listing(name, alpha.shape[1], strings.from_bits(alpha), down, rows.place)


def _read_pairs(left: np.ndarray, right: np.ndarray, rows: Rows, request: Request) -> Listing:
    if request.format not in (None, "bitstrings", "qiskit"):
        remedy = Message("for an α and a β string pass {format}", format="bitstrings")
        text = "{format} has one bit string a line; {}"
        raise rows.error(0, Message(text, remedy, format=request.format))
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
    doubt = "the electrons do not gather at the right, where SBD and Qiskit put orbital 0"
    sides = (Message("{bit_order}", bit_order=side) for side in ("left", "right"))
    text = "the bit order is ambiguous: {}; pass {} or {} for its side"
    raise InputError(Message(text, doubt, *sides))


def read_numbers(rows: Rows, request: Request) -> Listing:
    """`0 1 2 | 0 1 3` or `[0, 1, 2] [0, 1, 3]`; or one or two strings as integers."""
    groups = [_groups(rows, row) for row in range(len(rows))]
    if request.norb is None:
        raise InputError(ASK_NORB)
    norb = request.norb
    require_list_memory(2 * len(rows), norb)
    readings: dict[str, Callable[[], Listing]] = {}
    if sum(map(len, groups[0])) <= 2 or request.format == "integers":
        readings["integers"] = lambda: _as_strings(groups, rows, norb)
    readings["occupations"] = lambda: _as_occupations(groups, rows, request, 0)
    readings["occupations-from-1"] = lambda: _as_occupations(groups, rows, request, 1)
    return choose(readings, request)


def _groups(rows: Rows, row: int) -> list[list[int]]:
    parts = _BETWEEN_SPINS.split(rows.texts[row])
    groups = [part.translate(_PUNCTUATION).split() for part in parts]
    if len(groups) > 2 and sum(map(bool, groups)) == 2:
        groups = [group for group in groups if group]
    if len(groups) > 2:  # The separator is between all the numbers, and not between the spins.
        groups = [[word for group in groups for word in group]]
    for word in (word for group in groups for word in group):
        if not (word.isascii() and word.isdigit() and len(word) <= _MAX_DIGITS):
            raise rows.error(
                row,
                "this is not a determinant in a known format (Dice, MACIS, Quantum Package, bit "
                "strings, integers, or occupied orbitals such as '0 1 2 | 0 1 3'); "
                "start comments with #",
            )
    return [[int(word) for word in group] for group in groups]


def _as_strings(groups: _Groups, rows: Rows, norb: int) -> Listing:
    numbers = [[number for group in line for number in group] for line in groups]
    for row, line in enumerate(numbers):
        if len(line) != len(numbers[0]) or not 1 <= len(line) <= 2:
            raise rows.error(row, "expected one integer on every line, or an α and a β integer")
        if max(line) >> norb:
            raise rows.error(row, f"as an integer string it has a bit above the {norb} orbitals")
    return _from_integers("integers", numbers, rows, norb)


def _as_occupations(groups: _Groups, rows: Rows, request: Request, first: int) -> Listing:
    norb = request.norb or 0
    numbers: list[list[int]] = []
    for row, line in enumerate(groups):
        if len(line) == 1 and not request.one_spin:
            line = _split_spins(line[0], rows, row, request)
        if numbers and len(line) != len(numbers[0]):
            raise rows.error(row, f"it does not list the same spins as {rows.place(0)}")
        for orbitals in line:
            if not all(first <= orbital < norb + first for orbital in orbitals):
                raise rows.error(row, f"orbitals must be from {first} to {norb + first - 1}")
            if len(set(orbitals)) < len(orbitals):
                raise rows.error(row, "an orbital is listed twice for one spin")
        numbers.append([sum(1 << (orbital - first) for orbital in orbitals) for orbitals in line])
    return _from_integers("occupations-from-1" if first else "occupations", numbers, rows, norb)


def _split_spins(orbitals: list[int], rows: Rows, row: int, request: Request) -> list[list[int]]:
    if request.nelec is None:
        raise rows.error(row, Message("put | between the α and the β orbitals, or pass {nelec:=}"))
    alpha, beta = request.nelec
    return [orbitals[:alpha], orbitals[alpha:]] if len(orbitals) == alpha + beta else [orbitals]


def _from_integers(name: str, numbers: list[list[int]], rows: Rows, norb: int) -> Listing:
    spins: list[np.ndarray] = [
        strings.as_strings(column, norb, "strings") for column in zip(*numbers, strict=True)
    ]
    return Listing(name, norb, spins[0], spins[1] if len(spins) == 2 else None, rows.place)

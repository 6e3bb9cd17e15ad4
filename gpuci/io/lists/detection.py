"""Telling which format a list is in."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ...determinants.strings import as_orbital_count
from ...errors import InputError, Message, TooLargeError
from ...runtime import format_bytes, require_memory
from ...storage.archive import is_archive
from ...storage.source import CHUNK_BYTES, COMMENT, Source, as_utf8, cleaned
from . import formats
from .listing import Listing, Request, Rows
from .npz import read_npz

_FAMILIES = {
    "npz": "npz",
    "dice": "letters",
    "macis": "letters",
    "quantum-package": "signs",
    "sbd": "bits",
    "sbd-interleaved": "bits",
    "qiskit": "bits",
    "bitstrings": "bits",
    "integers": "numbers",
    "occupations": "numbers",
    "occupations-from-1": "numbers",
}
DETERMINANT_FORMATS = tuple(_FAMILIES)
# Where orbital 0 is, in the formats that leave no choice.
_FIXED_ORDER = {
    "dice": "left",
    "macis": "left",
    "quantum-package": "left",
    "integers": "right",
    "npz": "right",
}
MAX_TEXT_BYTES = 1 << 30
_MEMORY_PER_BYTE = 30  # Python's lines and words, for the shortest lines.
_SAMPLE_ROWS = 20
_PUNCTUATION = str.maketrans(",;:\"'", "     ")
# How Python prints counts: NumPy's scalars, a Counter, or a list that holds one circuit's.
_PRINTED_SCALAR = re.compile(r"np\.\w{1,10}\(([^()]*)\)", re.I)
_WRAPPED_COUNTS = re.compile(r"(?:Counter\(|\[)\s*(\{[^{}]*\})\s*[)\]]", re.I)
_JSON_START = re.compile(r"""\s*(?:\{\s*["'}]|\[\s*(?:["'\]]|\[\s*\[))""")
_COLUMN_NAMES = re.compile(
    r"\"?(?:(?:alpha|beta|bit ?strings?|strings?|counts?|det(?:erminant)?s?|weights?|"
    r"coef(?:f|ficient)?s?|occupations?|index)[\s,;|\"]*)+"
)


def read_listing(source: Source, request: Request) -> Listing:
    """What the file lists, unless that contradicts the request."""
    listing = _read_any(source, request)
    if request.norb not in (None, as_orbital_count(listing.norb)):
        text = "the list has {} orbitals, but the integrals or {norb:=} have {}; {}"
        remedy = "use the list and the integrals of one active space"
        raise InputError(Message(text, listing.norb, request.norb, remedy))
    order = _FIXED_ORDER.get(listing.format, request.bit_order)
    if request.bit_order not in (None, order):
        cause = f"the format {listing.format} always has orbital 0 on the {order}"
        raise InputError(Message("{}; leave out {bit_order:=}, which is for bit strings", cause))
    return listing


def _read_any(source: Source, request: Request) -> Listing:
    if is_archive(source) or request.format == "npz":
        return read_npz(source, request)
    if source.magic.startswith(b"\x93NUMPY"):
        raise InputError("this is one .npy array; save alpha, beta and norb with numpy.savez")
    content = _whole(source.blocks())
    if formats.is_dice_binary(content):
        return formats.read_dice_binary(content)
    text = _decoded(content)
    if _JSON_START.match(text):
        return _read_json(text, request)
    return _read_rows(_rows(text.lower()), request)


def _read_rows(rows: Rows, request: Request) -> Listing:
    if not rows:
        raise InputError("there are no determinants; the file is empty")
    if any(formats.DICE_HEADING in line or line.startswith("state") for line in rows.texts):
        return formats.read_dice_output(rows)
    if rows.texts[0].startswith(("&fci", "$fci")):
        raise InputError("this is an FCIDUMP of integrals, not a list of determinants")
    rows = _as_bit_strings(rows, request) or rows
    plain = rows.edited(lambda text: text.translate(_PUNCTUATION).strip() or text)
    family = _FAMILIES[request.format] if request.format else _family(plain, request)
    if family == "signs":
        return formats.read_quantum_package(plain, request)
    if family == "letters":
        return formats.read_letters(plain)
    if family == "bits":
        return formats.read_bitstrings(plain.edited(lambda text: text.replace("|", " ")), request)
    return formats.read_numbers(rows.edited(lambda text: text.replace('"', " ")), request)


def _whole(blocks: Iterator[bytes]) -> bytes:
    kept, size = [], 0
    for block in blocks:
        kept.append(block)
        size += len(block)
        if size > MAX_TEXT_BYTES:
            raise TooLargeError(
                f"the list passes the limit of {format_bytes(MAX_TEXT_BYTES)} for text; "
                "store it as .npz"
            )
        if len(block) == CHUNK_BYTES and not block.strip(b"\0"):
            raise InputError("the file holds a long run of zero bytes; it is damaged")
        require_memory(_MEMORY_PER_BYTE * size, "reading this list", "store it as .npz")
    return b"".join(kept)


def _decoded(content: bytes) -> str:
    """The text, less what surrounds JSON that was pasted, annotated or printed by Python."""
    text = cleaned(b"".join(as_utf8(iter([content])))).decode(errors="replace").rstrip("\x1a")
    if text.lstrip().startswith(("//", "```")):
        text = re.sub(r"(?m)^(?://|```).*", "", text)
    if "{" in text[:100]:
        text = _PRINTED_SCALAR.sub(r"\1", text)
        if wrapped := _WRAPPED_COUNTS.fullmatch(text.strip()):
            text = wrapped[1]
    return text


def _rows(text: str) -> Rows:
    lines = [line.strip() for line in COMMENT.sub("", text).split("\n")]
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(",;| \t")]
    if numbers and re.fullmatch("sep=.?", lines[numbers[0] - 1]):  # Excel's hint
        del numbers[0]
    if numbers and _COLUMN_NAMES.fullmatch(first := lines[numbers[0] - 1][:80]):
        if re.match(r".*beta.*alpha", first):
            raise InputError(f"line {numbers[0]}: put the alpha column before the beta column")
        del numbers[0]
    return Rows([lines[number - 1] for number in numbers], numbers)


def _as_bit_strings(rows: Rows, request: Request) -> Rows | None:
    """Rows of Python's 0b101, or of occupation numbers set apart, as plain bit strings."""
    if request.format is not None and _FAMILIES[request.format] != "bits":
        return None
    texts = []
    for text in rows.texts:
        parts = re.sub(r"[\[\](),;|\"']", " ", text).split()
        if request.norb and parts and all(re.fullmatch("0b[01]*1[01]*", part) for part in parts):
            texts.append(" ".join(part[2:].zfill(request.norb) for part in parts))
        elif len(parts) > 4 and set(parts) <= {"0", "1"}:  # Too many to be distinct orbitals.
            spins = re.split(r"\||[\])][\s,]*[\[(]", text)
            texts.append(" ".join(re.sub("[^01]", "", spin) for spin in spins).strip())
        else:
            return None
    return Rows(texts, rows.numbers)


def _family(rows: Rows, request: Request) -> str:
    """By a vote of the first rows, so that a damaged one is reported and does not mislead."""
    sample = [text.replace("|", " ").split() or [""] for text in rows.texts[:_SAMPLE_ROWS]]

    def share(pattern: str) -> float:
        return sum(bool(re.fullmatch(pattern, " ".join(words))) for words in sample) / len(sample)

    if share(r"[-+ ]+") > 0.3:
        return "signs"
    if share(r"(?:\d+ )?[-+]?\d*[.e]\S* [02abud ]+") >= 0.5 or share(r"(?:-?1 )?[02abud ]+") == 1:
        has_letters = any(re.search("[abud.e]", text) for text in rows.texts[:_SAMPLE_ROWS])
        # Without a letter or a coefficient, "2 0" may as well be orbitals or integers.
        if has_letters or len("".join(sample[0])) == request.norb != 2:
            return "letters"
    widths = {len(words[0]) for words in sample}
    if share(r"[01]{2,}(?: \S+)?") >= 0.5 and (
        max(widths) > 3 or request.norb is None or widths <= {request.norb, 2 * request.norb}
    ):
        return "bits"
    return "numbers"


def _read_json(text: str, request: Request) -> Listing:
    """Counts, perhaps under the key "counts"; a list of bit strings; or of [α, β] orbitals."""
    try:
        # Python prints a dictionary of counts as JSON would, but for quotes and a last comma.
        text = text if '"' in text else text.replace("'", '"')
        data: Any = json.loads(re.sub(r",(?=\s*[\]}])", " ", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"the JSON is damaged or cut short: {error}") from None
    if isinstance(data, dict) and isinstance(data.get("counts"), dict):
        data = data["counts"]
    if not data:
        raise InputError("there are no determinants; the JSON is empty")
    entries = list(data)
    numbers = range(1, len(entries) + 1)
    if not all(isinstance(entry, str) for entry in entries):
        return formats.read_numbers(
            Rows([json.dumps(entry) for entry in entries], numbers, "entry"), request
        )
    rows = Rows(entries, numbers, "entry")
    if isinstance(data, dict):
        return formats.read_samples(rows, request)
    if blank := [row for row, entry in enumerate(entries) if not entry.strip()]:
        raise rows.error(blank[0], "expected a bit string")
    return formats.read_bitstrings(rows, request)

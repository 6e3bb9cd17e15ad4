"""From the text of integral lines to arrays.

`_parse_carefully` defines the syntax and words the errors. The two fast parsers take only text
on which they agree with it, and decline the rest.
"""

import io
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.native.module import compiled
from ...errors import BackendError, InputError
from ...storage.source import COMMENT, quoted
from ..numerals import is_count, is_real, parse_real

_SEPARATORS = bytes.maketrans(b',;()"\t\f\v', b" " * 8)
_SAMPLE_BYTES = 1 << 12
_PLAIN_FLOAT = re.compile(r"\d{1,3}\.\d*(?:[eE]\+0{1,2}[0-2])?", re.A)
_DECIMAL_COMMA = re.compile(rb"^[ \t]*[-+]?\d+,\d+(?:[eEdD][-+]?\d+)?(?:[ \t;]+\d+){4}\s*$", re.M)


@dataclass(frozen=True)
class Syntax:
    """How the lines of one file are written."""

    indices_first: bool = False
    two_parts: bool = False
    parentheses: bool = False
    decimal_comma: bool = False


@dataclass(frozen=True)
class Lines:
    """Integral lines: their values, (4, count) indices as written, and places in the file."""

    values: np.ndarray
    indices: np.ndarray
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: np.ndarray) -> "Lines":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return Lines(self.values[rows], self.indices.take(rows, axis=1), self.numbers[rows])

    def describe(self, row: int) -> str:
        indices = " ".join(map(str, self.indices[:, row]))
        return f"line {self.numbers[row]} ({self.values[row]:.9g} {indices})"


def detect_syntax(text: bytes, has_header: bool) -> Syntax | None:
    """The syntax of the first lines; None if there are only blanks and comments."""
    sample = re.sub(rb"[!#].*", b"", text[: text.find(b"\n", _SAMPLE_BYTES) + 1 or None])
    if not sample.translate(_SEPARATORS).strip():
        sample = re.sub(rb"[!#].*", b"", text).lstrip()
    decimal_comma = b"." not in sample and _DECIMAL_COMMA.search(sample) is not None
    if decimal_comma:
        sample = sample.replace(b",", b".")
    rows = [words for line in sample.split(b"\n") if (words := _words(line))]
    if not rows:
        return None
    rows = [words for words in rows if len(words) in (5, 6)]
    value_first = not all(is_count(words[0]) for words in rows)
    indices_first = not value_first and not all(is_count(words[-1]) for words in rows)
    if rows and not (value_first or indices_first or has_header):
        raise InputError(
            "with no header and only whole numbers, the values cannot be told from the indices; "
            "write the values with a decimal point"
        )
    second_parts = [words[4 if indices_first else 1] for words in rows if len(words) == 6]
    parentheses = b"(" in sample
    two_parts = parentheses or 2 * len(second_parts) > len(rows)
    return Syntax(indices_first, two_parts, parentheses, decimal_comma)


def parse_lines(text: bytes, syntax: Syntax, first_number: int) -> tuple[Lines, int]:
    """The integrals in whole lines of text, and the number of those lines."""
    if syntax.decimal_comma:
        text = text.replace(b",", b".")
    try:
        parsed = _parse_compiled(compiled(), text, syntax)
    except BackendError:
        parsed = _parse_regular(text, syntax)
    if parsed is None:
        return _parse_carefully(text, syntax, first_number), text.count(b"\n")
    lines, count = parsed
    return Lines(lines.values, lines.indices, lines.numbers + first_number), count


def _parse_compiled(module: Any, text: bytes, syntax: Syntax) -> tuple[Lines, int] | None:
    room = len(text) // 10 + 1  # No line is shorter than "1 1 1 1 1\n".
    values = np.empty(room, complex if syntax.two_parts else float)
    indices, numbers = np.empty((4, room), np.int32), np.empty(room, np.int64)
    found, count = module.parse_integral_lines(text, syntax.indices_first, values, indices, numbers)
    if found < 0:
        return None
    return Lines(values[:found], indices[:, :found], numbers[:found]), count


def _parse_regular(text: bytes, syntax: Syntax) -> tuple[Lines, int] | None:
    """NumPy's parser, for text with an integral on every line."""
    text = text.translate(_SEPARATORS).replace(b"D", b"E")
    if text.translate(None, b"0123456789+-.eE \n"):
        return None
    fields = [("value", float, (2 if syntax.two_parts else 1,)), ("indices", np.int32, (4,))]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rows = np.loadtxt(
                io.BytesIO(text), fields[::-1] if syntax.indices_first else fields, ndmin=1
            )
    except (ValueError, Warning):
        return None
    values, indices = np.ascontiguousarray(rows["value"]), np.ascontiguousarray(rows["indices"].T)
    if len(rows) != text.count(b"\n") or not np.isfinite(values).all():
        return None
    if indices.min() < 0 or indices.max() >= 10**9:
        return None
    values = values.view(complex if syntax.two_parts else float).ravel()
    return Lines(values, indices, np.arange(len(rows))), len(rows)


def _words(line: bytes) -> list[str]:
    return COMMENT.sub("", line.translate(_SEPARATORS).decode("latin-1")).split()


def _parse_carefully(text: bytes, syntax: Syntax, first_number: int) -> Lines:
    values, indices, numbers = [], [], []
    for number, line in enumerate(text.split(b"\n"), first_number):
        if not line or not (words := _words(line)):
            continue
        if len(words) != 5 and not (len(words) == 6 and syntax.two_parts):
            is_cut = len(words) < 5 and is_real(words[0].rstrip("eEdD+-") or "0")
            raise InputError(
                f"line {number}: expected a value and four indices, found {quoted(line)}; "
                + ("the line is cut short" if is_cut else "is this an FCIDUMP, and undamaged?")
            )
        parts, orbitals = (
            (words[4:], words[:4]) if syntax.indices_first else (words[:-4], words[-4:])
        )
        if all(map(_is_whole_float, orbitals)):  # As numpy.savetxt writes them.
            orbitals = [str(int(float(word))) for word in orbitals]
        values.append(complex(*(parse_real(part, number) for part in parts)))
        indices.append([_parse_index(word, line, number) for word in orbitals])
        numbers.append(number)
    array = np.array(values, complex)
    return Lines(
        array if syntax.two_parts else array.real.copy(),
        np.array(indices, np.int32).reshape(-1, 4).T,
        np.array(numbers, np.int64),
    )


def _is_whole_float(word: str) -> bool:
    return _PLAIN_FLOAT.fullmatch(word) is not None and float(word).is_integer()


def _parse_index(word: str, line: bytes, number: int) -> int:
    if not is_count(word.removeprefix("+")):
        raise InputError(
            f"line {number}: {quoted(word)} in {quoted(line)} is not an orbital index; "
            "the line is damaged or cut short"
        )
    return int(word)

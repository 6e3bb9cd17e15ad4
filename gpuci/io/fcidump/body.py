"""The lines after the header, as batches that can be gone through more than once."""

from collections.abc import Iterator
from dataclasses import dataclass

from ...errors import InputError, TooLargeError
from ...runtime.memory import format_bytes
from ...runtime.progress import reporter
from ...storage.source import Source
from .header import Header
from .lines import Lines, Syntax, detect_syntax, parse_lines

MAX_INDEX = 722  # Both spins of the most orbitals that a table can hold.
_KEPT_TEXT_BYTES = 4 << 20
_SPARE_TEXT_BYTES = 16 << 20
_TEXT_BYTES_PER_INTEGRAL = 512


@dataclass(frozen=True)
class Batch:
    """Lines by kind: `p q r s`, `p q 0 0` and `0 0 0 0`. Orbital energies are left out."""

    two: Lines
    one: Lines
    constants: Lines
    largest_index: int


class Body:
    """Parses a small file once and a large one on every pass, so that memory stays bounded."""

    def __init__(self, source: Source, header: Header, norb: int | None) -> None:
        self._source, self._header, self._norb = source, header, norb
        self._kept: list[Batch] | None = None
        self._syntax: Syntax | None = None

    @property
    def syntax(self) -> Syntax:
        """Known once a pass has begun."""
        return self._syntax or Syntax()

    def __iter__(self) -> Iterator[Batch]:
        return self._parse() if self._kept is None else iter(self._kept)

    def _parse(self) -> Iterator[Batch]:
        kept, size, largest = [], 0, self._norb or 0
        number, skip = self._header.lines + 1, self._header.size
        report = reporter("reading integrals")
        for text in self._source.text():
            text, skip = text[skip:], max(0, skip - len(text))
            size += len(text)
            self._syntax = self._syntax or detect_syntax(text, self._header.size > 0)
            lines, count = parse_lines(text, self.syntax, number)
            number += count
            batch = _sort_by_kind(lines)
            largest = max(largest, batch.largest_index)
            if size > (limit := _SPARE_TEXT_BYTES + _TEXT_BYTES_PER_INTEGRAL * largest**4):
                raise TooLargeError(
                    f"the text passes the limit of {format_bytes(limit)} for {largest} orbitals; "
                    "it must repeat itself, so write the file again"
                )
            if size <= _KEPT_TEXT_BYTES:
                kept.append(batch)
            else:
                kept.clear()
                report(self._source.stream.tell() / max(1, self._source.size))
            yield batch
        if size <= _KEPT_TEXT_BYTES:
            self._kept = kept


def _sort_by_kind(lines: Lines) -> Batch:
    largest = int(lines.indices.max(initial=0))
    if largest > MAX_INDEX:
        row = int((lines.indices > MAX_INDEX).any(axis=0).argmax())
        raise InputError(
            f"{lines.describe(row)} has an index above NORB or the limit of {MAX_INDEX}; "
            "correct the line, or choose an active space"
        )
    p, q, r, s = lines.indices > 0
    misplaced = (q > p) | (r > q) | (r != s)
    if misplaced.any():
        raise InputError(
            f"{lines.describe(int(misplaced.argmax()))} has indices that mean nothing: they must "
            "be 'p q r s', 'p q 0 0', 'p 0 0 0' or '0 0 0 0', with orbitals numbered from 1"
        )
    return Batch(lines[r], lines[q & ~r], lines[~p], largest)

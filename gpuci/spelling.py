"""Strings as people write them: text of 0 and 1, and lists of occupied orbitals."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .checks import as_integer
from .errors import InputError
from .strings import to_bits


def parse_bitstrings(texts: Iterable[str], name: str) -> np.ndarray:
    """(N, width) booleans in which column 0 is the rightmost character."""
    if isinstance(texts, str) or not isinstance(texts, Iterable):
        raise InputError(f"{name} must be a sequence of strings such as ['0011', '0101']")
    rows = list(texts)
    if not rows:
        raise InputError(f"{name} is empty, so the number of orbitals is unknown")
    for row, text in enumerate(rows):
        if not isinstance(text, str) or not text or text.strip("01"):
            raise InputError(f"{name}[{row}] must be text of 0 and 1, not {text!r}")
        if len(text) != len(rows[0]):
            raise InputError(
                f"{name}[{row}] has {len(text)} bits but {name}[0] has {len(rows[0])}; "
                "pad them with zeros on the left to one length"
            )
    characters = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1)
    return characters[:, ::-1] == ord("1")


def format_bitstrings(strings: np.ndarray, norb: int) -> list[str]:
    text = (to_bits(strings, norb)[:, ::-1] + np.uint8(ord("0"))).tobytes().decode()
    return [text[start : start + norb] for start in range(0, len(text), norb)]


def parse_occupations(lists: Any, norb: int, name: str) -> list[int]:
    """One integer string for each list of occupied orbitals."""
    try:
        rows = [list(orbitals) for orbitals in lists]
    except TypeError:
        raise InputError(f"{name} must hold one list of orbitals for each determinant") from None
    strings = []
    for row, orbitals in enumerate(rows):
        numbers = {as_integer(orbital, f"an orbital in {name}[{row}]") for orbital in orbitals}
        if len(numbers) < len(orbitals):
            raise InputError(f"{name}[{row}] lists an orbital twice")
        if max(numbers, default=0) >= norb:
            raise InputError(
                f"{name}[{row}] lists orbital {max(numbers)}, but with norb={norb} "
                f"orbitals run from 0 to {norb - 1}"
            )
        strings.append(sum(1 << orbital for orbital in numbers))
    return strings

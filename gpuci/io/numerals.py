"""Numbers as C, Fortran and Python print them."""

import math
import re

from ..errors import InputError
from ..storage.source import quoted

# Fortran writes D for E, and drops the letter before an exponent of three digits.
_REAL = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)


def is_real(word: str) -> bool:
    return _REAL.fullmatch(word) is not None


def is_count(word: str) -> bool:
    """Whether the word is a whole number without a sign, short enough for an int32."""
    return word.isascii() and word.isdigit() and len(word) < 10


def real_or_nan(word: str) -> float:
    match = _REAL.fullmatch(word)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan


def parse_real(word: str, line: int) -> float:
    if not math.isfinite(value := real_or_nan(word)):
        raise InputError(
            f"line {line}: {quoted(word)} is not a finite number; write the file again"
        )
    return value

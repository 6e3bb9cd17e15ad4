"""Ordered sets of determinants: explicit lists, and lazy products of two string sets."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, TooLargeError
from ..runtime.checks import as_flag, as_instance, on_host
from ..runtime.memory import require_memory
from . import configurations, strings


class Determinants:
    """An immutable list of distinct determinants with one electron count, in the caller's order.

    Parameters
    ----------
    alpha
        The α strings, as Python ints or an integer array of shape (N,) or (N, words).
        Bit p is orbital p.
    beta
        The β strings, likewise.
    norb
        The number of orbitals.
    unique
        Keep the first of repeated determinants instead of refusing them.
    """

    def __init__(self, alpha: Any, beta: Any, norb: int, *, unique: bool = False) -> None:
        norb = strings.as_orbital_count(norb)
        alpha = strings.as_strings(alpha, norb, "alpha")
        beta = strings.as_strings(beta, norb, "beta")
        if len(alpha) != len(beta):
            raise InputError(
                f"alpha has {len(alpha)} strings but beta has {len(beta)}; a list takes one of "
                "each per determinant (product_space takes every combination)"
            )
        nelec = (
            strings.common_electron_count(alpha, "alpha"),
            strings.common_electron_count(beta, "beta"),
        )
        kept = _distinct_rows(np.hstack([alpha, beta]), "the list", unique)
        self._norb, self._nelec = norb, nelec
        self._lists = _frozen(alpha[kept]), _frozen(beta[kept])

    @staticmethod
    def from_bitstrings(
        alpha: Iterable[str], beta: Iterable[str] | None = None, *, unique: bool = False
    ) -> "Determinants":
        """From text of 0 and 1 with orbital 0 on the right.

        Without `beta`, each text is a whole determinant as in Qiskit: β is its left half.
        """
        up = strings.parse_bitstrings(alpha, "alpha")
        if beta is not None:
            down = strings.parse_bitstrings(beta, "beta")
        elif up.shape[1] % 2:
            raise InputError(f"whole determinants need an even number of bits, not {up.shape[1]}")
        else:
            up, down = np.hsplit(up, 2)
        norb = up.shape[1]
        if down.shape[1] != norb:
            raise InputError(f"alpha strings have {norb} bits but beta strings {down.shape[1]}")
        return Determinants(strings.from_bits(up), strings.from_bits(down), norb, unique=unique)

    @staticmethod
    def from_occupations(
        alpha: Any, beta: Any, norb: int, *, unique: bool = False
    ) -> "Determinants":
        """From one list of occupied orbitals (numbered from 0) per determinant and spin."""
        norb = strings.as_orbital_count(norb)
        up = strings.parse_occupations(alpha, norb, "alpha")
        down = strings.parse_occupations(beta, norb, "beta")
        return Determinants(up, down, norb, unique=unique)

    @property
    def norb(self) -> int:
        """The number of orbitals."""
        return self._norb

    @property
    def nelec(self) -> tuple[int, int]:
        """(nα, nβ)."""
        return self._nelec

    @property
    def alpha(self) -> np.ndarray:
        """The α string of each determinant: read-only uint64, (N, words)."""
        return self._lists[0]

    @property
    def beta(self) -> np.ndarray:
        """The β string of each determinant: read-only uint64, (N, words)."""
        return self._lists[1]

    def to_bitstrings(self) -> tuple[list[str], list[str]]:
        """The α and the β strings as text with orbital 0 on the right."""
        return (
            strings.format_bitstrings(self.alpha, self.norb),
            strings.format_bitstrings(self.beta, self.norb),
        )

    def to_occupations(self) -> tuple[np.ndarray, np.ndarray]:
        """The occupied α and β orbitals, as (N, nα) and (N, nβ) arrays."""
        return (
            strings.occupied_orbitals(self.alpha, self.norb, self.nelec[0]),
            strings.occupied_orbitals(self.beta, self.norb, self.nelec[1]),
        )

    def index(self, other: "Determinants") -> np.ndarray:
        """The position here of each determinant of `other`, or -1 where it is absent."""
        self._check_same_orbitals(other)
        return self._find(other)

    def union(self, other: "Determinants") -> "Determinants":
        """These determinants, followed by those of `other` that are new."""
        self._check_same_orbitals(other)
        if len(self) == 0:
            return other
        if len(other) and other.nelec != self.nelec:
            raise InputError(f"mixed electron counts: {self.nelec} and {other.nelec}")
        new = other[self._find(other) < 0]
        alpha, beta = np.vstack([self.alpha, new.alpha]), np.vstack([self.beta, new.beta])
        return trusted_list(alpha, beta, self.norb, self.nelec)

    def spin_complete(self) -> "Determinants":
        """These determinants, then all others that differ from one only in which open shells are α.

        H commutes with S² on such a list, so its states have pure spin.
        """
        if configurations.is_full(len(self), self.norb, self.nelec):
            return self
        arrangements = configurations.spin_arrangements(self.alpha, self.beta, self.norb)
        if len(arrangements[0]) == len(self):
            return self
        return self.union(trusted_list(*arrangements, self.norb, self.nelec))

    def __len__(self) -> int:
        return len(self._lists[0])

    def __getitem__(self, rows: Any) -> "Determinants":
        """A list from an index, a slice, an array of distinct indices or a boolean mask."""
        return trusted_list(*self._take(self._positions(rows)), self.norb, self.nelec)

    def __contains__(self, other: "Determinants") -> bool:
        """Whether every determinant of `other` is here."""
        return bool((self.index(other) >= 0).all())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copied and unpickled arrays are writable, but kernels rely on what was checked.
        for name, value in state.items():
            if name == "_lists":
                value = tuple(map(_frozen, value))
            self.__dict__[name] = _frozen(value) if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} in {self.norb} orbitals, nelec={self.nelec}>"

    def _positions(self, rows: Any) -> np.ndarray:
        count = len(self)
        if isinstance(rows, slice):
            chosen = range(count)[rows]
            _require_list_memory(len(chosen), self.norb)
            return np.arange(chosen.start, chosen.stop, chosen.step)
        if isinstance(rows, tuple):
            raise InputError("determinants take one index; for several, write dets[[i, j]]")
        positions = np.atleast_1d(on_host(rows))
        if positions.dtype == bool and positions.shape == (count,):
            return np.flatnonzero(positions)
        if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iu"):
            raise InputError(f"index with an integer, a slice, integers or {count} booleans")
        if positions.size and not -count <= int(positions.min()) <= int(positions.max()) < count:
            raise IndexError(f"index out of range for {count} determinants")
        positions = positions.astype(np.int64) % max(count, 1)
        if duplicate := strings.first_duplicate(positions.astype(np.uint64)[:, None]):
            raise InputError(f"duplicate determinants: index {positions[duplicate[0]]} is repeated")
        return positions

    def _take(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.alpha[positions], self.beta[positions]

    def _find(self, other: "Determinants") -> np.ndarray:
        rows, wanted = np.hstack([self.alpha, self.beta]), np.hstack([other.alpha, other.beta])
        return strings.find_rows(rows, wanted)

    def _check_same_orbitals(self, other: "Determinants") -> None:
        if as_instance(other, Determinants, "other").norb != self.norb:
            raise InputError(f"the lists have different orbitals: norb={self.norb}, {other.norb}")


class ProductSpace(Determinants):
    """Every α string with every β string, β fastest. Only `alpha` and `beta` list them."""

    def __init__(self, alpha_strings: Any, beta_strings: Any, norb: int, *, unique: bool) -> None:
        self._norb = strings.as_orbital_count(norb)
        self._alpha_strings = _string_set(alpha_strings, self.norb, "alpha_strings", unique)
        self._beta_strings = _string_set(beta_strings, self.norb, "beta_strings", unique)
        self._nelec = (
            strings.common_electron_count(self._alpha_strings, "alpha_strings"),
            strings.common_electron_count(self._beta_strings, "beta_strings"),
        )
        if len(self._alpha_strings) * len(self._beta_strings) >= 2**63:
            raise TooLargeError("the product space passes the limit of 2^63 determinants")

    @property
    def alpha_strings(self) -> np.ndarray:
        """The distinct α strings: read-only uint64, (count, words)."""
        return self._alpha_strings

    @property
    def beta_strings(self) -> np.ndarray:
        """The distinct β strings: read-only uint64, (count, words)."""
        return self._beta_strings

    @cached_property
    def _lists(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        _require_list_memory(len(self), self.norb)
        alpha = np.repeat(self.alpha_strings, len(self.beta_strings), axis=0)
        return _frozen(alpha), _frozen(np.tile(self.beta_strings, (len(self.alpha_strings), 1)))

    def __len__(self) -> int:
        return len(self.alpha_strings) * len(self.beta_strings)

    def _take(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        up, down = np.divmod(positions, max(len(self.beta_strings), 1))
        return self.alpha_strings[up], self.beta_strings[down]

    def _find(self, other: Determinants) -> np.ndarray:
        up = strings.find_rows(self.alpha_strings, other.alpha)
        down = strings.find_rows(self.beta_strings, other.beta)
        return np.where((up < 0) | (down < 0), -1, up * len(self.beta_strings) + down)


def occupations(dets: Determinants) -> np.ndarray:
    """[determinant, spin-orbital], α first: whether it is occupied."""
    return np.hstack([strings.to_bits(spin, dets.norb) for spin in (dets.alpha, dets.beta)])


def trusted_list(
    alpha: np.ndarray, beta: np.ndarray, norb: int, nelec: tuple[int, int]
) -> Determinants:
    """Wrap (N, words) arrays that are known to be valid and distinct, without a check or copy."""
    dets = Determinants.__new__(Determinants)
    dets._norb, dets._nelec, dets._lists = norb, nelec, (_frozen(alpha), _frozen(beta))
    return dets


def _string_set(values: Any, norb: int, name: str, unique: bool) -> np.ndarray:
    rows = strings.as_strings(values, norb, name)
    return _frozen(rows[_distinct_rows(rows, name, unique)])


def _distinct_rows(rows: np.ndarray, name: str, unique: bool) -> np.ndarray | slice:
    """The rows to keep: all, or with `unique` the first of each; else repeats are an error."""
    unique = as_flag(unique, "unique")
    if not (duplicate := strings.first_duplicate(rows)):
        return slice(None)
    if not unique:
        raise InputError(
            f"duplicates: rows {duplicate[0]} and {duplicate[1]} of {name} are the same; "
            "pass unique=True to keep the first of each"
        )
    return strings.first_occurrences(rows)


def _require_list_memory(count: int, norb: int) -> None:
    require_memory(
        count * (16 * strings.word_count(norb) + 8),
        f"a list of {count:,} determinants",
        "use a smaller space",
    )


def _frozen(array: np.ndarray) -> np.ndarray:
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array

"""Ordered sets of determinants: explicit lists, and lazy products of two string sets."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, Message, TooLargeError
from ..runtime import require_memory
from ..runtime.checks import as_flag, as_instance, on_host
from . import configurations, strings


class Determinants:
    """An immutable list of distinct determinants with one electron count, in the caller's order.

    `len(dets)` is their number. `dets[rows]` is a new list, from an integer, a slice, distinct
    integers or a boolean mask. `other in dets` is true if all of the list `other` is in `dets`.

    Parameters
    ----------
    alpha, beta
        The α and the β occupation string of each determinant, as Python ints or as an integer
        array of shape (N,) or (N, words). Bit p is orbital p, and a word holds 64 orbitals.
    norb
        The number of orbitals.
    unique
        If True, keep the first of repeated determinants. By default they are refused.

    Raises
    ------
    InputError
        If a string is not an integer or has a bit above the last orbital, the electron counts
        differ between determinants, or a determinant is repeated.

    Examples
    --------
    >>> from gpuci import Determinants
    >>> dets = Determinants([0b0011, 0b0101], [0b0011, 0b0011], norb=4)
    >>> dets
    <Determinants: 2 in 4 orbitals, nelec=(2, 2)>
    >>> dets[1] in dets
    True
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
        self._norb, self._nelec = norb, _nelec_of(alpha, beta, ("alpha", "beta"))
        kept = _distinct_rows(np.hstack([alpha, beta]), "the list", unique)
        self._lists = _read_only(alpha[kept]), _read_only(beta[kept])

    @staticmethod
    def from_bitstrings(
        alpha: Iterable[str], beta: Iterable[str] | None = None, *, unique: bool = False
    ) -> "Determinants":
        """Read determinants from text of 0 and 1, with orbital 0 on the right.

        Parameters
        ----------
        alpha
            The α string of each determinant. Without `beta`, each text is a whole determinant as
            in Qiskit: the left half is β and the right half is α.
        beta
            The β string of each determinant.
        unique
            If True, keep the first of repeated determinants. By default they are refused.

        Returns
        -------
        Determinants
            The list, with one orbital for each character of a string.

        Raises
        ------
        InputError
            If the texts hold other characters or differ in length or electron count, or a
            determinant is repeated.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> Determinants.from_bitstrings(["001011", "010101"])
        <Determinants: 2 in 3 orbitals, nelec=(2, 1)>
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
        """Make determinants from lists of occupied orbitals.

        Parameters
        ----------
        alpha, beta
            For each determinant, its occupied α or β orbitals, numbered from 0. Their order does
            not change the determinant's sign.
        norb
            The number of orbitals.
        unique
            If True, keep the first of repeated determinants. By default they are refused.

        Returns
        -------
        Determinants
            The list, in the given order.

        Raises
        ------
        InputError
            If an orbital is out of range or listed twice, the electron counts differ between
            determinants, or a determinant is repeated.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> Determinants.from_occupations([[0, 2]], [[1]], norb=4).to_bitstrings()
        (['0101'], ['0010'])
        """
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
        """The numbers of α and of β electrons."""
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
        """Write the determinants as text of 0 and 1, with orbital 0 on the right.

        Returns
        -------
        alpha, beta : list of str
            The α and the β string of each determinant.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> Determinants([3, 5], [1, 1], norb=4).to_bitstrings()
        (['0011', '0101'], ['0001', '0001'])
        """
        alpha, beta = (strings.format_bitstrings(spin, self.norb) for spin in self._lists)
        return alpha, beta

    def to_occupations(self) -> tuple[np.ndarray, np.ndarray]:
        """List the occupied orbitals of each determinant, in ascending order from 0.

        Returns
        -------
        alpha, beta : numpy.ndarray
            Integer arrays of shape (N, nα) and (N, nβ).

        Examples
        --------
        >>> from gpuci import Determinants
        >>> alpha, beta = Determinants([0b0101], [0b0010], norb=4).to_occupations()
        >>> alpha.tolist(), beta.tolist()
        ([[0, 2]], [[1]])
        """
        alpha = strings.occupied_orbitals(self.alpha, self.norb, self.nelec[0])
        return alpha, strings.occupied_orbitals(self.beta, self.norb, self.nelec[1])

    def index(self, other: "Determinants") -> np.ndarray:
        """Find the determinants of another list in this one.

        Parameters
        ----------
        other
            The determinants to look for.

        Returns
        -------
        numpy.ndarray
            The position in this list of each determinant of `other`, or -1 if it is absent.

        Raises
        ------
        InputError
            If `other` is not `Determinants` over the same number of orbitals.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> dets = Determinants([1, 2], [1, 2], norb=2)
        >>> dets.index(Determinants([2, 1], [2, 2], norb=2)).tolist()
        [1, -1]
        """
        self._check_same_orbitals(other)
        return self._find(other)

    def union(self, other: "Determinants") -> "Determinants":
        """Join two lists without repeating a determinant.

        Parameters
        ----------
        other
            The determinants to add.

        Returns
        -------
        Determinants
            This list, followed by the determinants of `other` that are not in it.

        Raises
        ------
        InputError
            If the lists differ in their numbers of orbitals or electrons.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> dets = Determinants([2], [2], norb=2)
        >>> dets.union(Determinants([1, 2], [1, 2], norb=2)).to_bitstrings()
        (['10', '01'], ['10', '01'])
        """
        self._check_same_orbitals(other)
        if len(self) == 0:
            return other
        if len(other) and other.nelec != self.nelec:
            raise InputError(f"mixed electron counts: {self.nelec} and {other.nelec}")
        new = other[self._find(other) < 0]
        alpha, beta = np.vstack([self.alpha, new.alpha]), np.vstack([self.beta, new.beta])
        return trusted_list(alpha, beta, self.norb, self.nelec)

    def spin_complete(self) -> "Determinants":
        """Add every determinant that differs from one of these only in its open-shell spins.

        H commutes with S² on such a list, so its eigenstates can have pure spin.

        Returns
        -------
        Determinants
            This list, followed by the added determinants.

        Raises
        ------
        TooLargeError
            If the completed list would not fit in memory.

        Examples
        --------
        >>> from gpuci import Determinants
        >>> Determinants([0b01], [0b10], norb=2).spin_complete().to_bitstrings()
        (['01', '10'], ['10', '01'])
        """
        if configurations.is_full(len(self), self.norb, self.nelec):
            return self
        alpha, beta = configurations.spin_arrangements(self.alpha, self.beta, self.norb)
        complete = trusted_list(alpha, beta, self.norb, self.nelec)
        return self if len(complete) == len(self) else self.union(complete)

    def __len__(self) -> int:
        return len(self._lists[0])

    def __getitem__(self, rows: Any) -> "Determinants":
        """Choose determinants by an integer, a slice, distinct integers or a boolean mask."""
        return trusted_list(*self._take(self._positions(rows)), self.norb, self.nelec)

    def __contains__(self, other: "Determinants") -> bool:
        """Whether every determinant of `other` is here."""
        return bool((self.index(other) >= 0).all())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copied and unpickled arrays are writable, but kernels rely on what was checked.
        for name, value in state.items():
            if name == "_lists":
                value = tuple(map(_read_only, value))
            self.__dict__[name] = _read_only(value) if isinstance(value, np.ndarray) else value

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
    """Every α string paired with every β string, with the β string running fastest.

    `fci_space` and `product_space` return one. It stores only the two sets of strings, until the
    attribute `alpha` or `beta` is read.
    """

    def __init__(self, alpha_strings: Any, beta_strings: Any, norb: int, *, unique: bool) -> None:
        self._norb = strings.as_orbital_count(norb)
        self._alpha_strings = _string_set(alpha_strings, self.norb, "alpha_strings", unique)
        self._beta_strings = _string_set(beta_strings, self.norb, "beta_strings", unique)
        names = "alpha_strings", "beta_strings"
        self._nelec = _nelec_of(self._alpha_strings, self._beta_strings, names)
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
        alpha, beta = strings.all_pairs(self.alpha_strings, self.beta_strings)
        return _read_only(alpha), _read_only(beta)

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
    """The occupation of each spin-orbital: (N, 2·norb) booleans, with the α orbitals first."""
    return np.hstack([strings.to_bits(spin, dets.norb) for spin in (dets.alpha, dets.beta)])


def take(dets: Determinants, rows: np.ndarray) -> Determinants:
    """Return `dets[rows]` without checking the rows for repeats."""
    positions = np.flatnonzero(rows) if rows.dtype == bool else rows
    return trusted_list(*dets._take(positions), dets.norb, dets.nelec)


def trusted_list(
    alpha: np.ndarray, beta: np.ndarray, norb: int, nelec: tuple[int, int]
) -> Determinants:
    """Wrap (N, words) arrays that are known to be valid and distinct, without a check or copy."""
    dets = Determinants.__new__(Determinants)
    dets._norb, dets._nelec, dets._lists = norb, nelec, (_read_only(alpha), _read_only(beta))
    return dets


def _nelec_of(alpha: np.ndarray, beta: np.ndarray, names: tuple[str, str]) -> tuple[int, int]:
    up, down = map(strings.common_electron_count, (alpha, beta), names)
    return up, down


def _string_set(values: Any, norb: int, name: str, unique: bool) -> np.ndarray:
    rows = strings.as_strings(values, norb, name)
    return _read_only(rows[_distinct_rows(rows, name, unique)])


def _distinct_rows(rows: np.ndarray, name: str, unique: bool) -> np.ndarray | slice:
    """The index of the rows to keep. Repeated rows are an error, or with `unique` are dropped."""
    unique = as_flag(unique, "unique")
    if not (duplicate := strings.first_duplicate(rows)):
        return slice(None)
    if not unique:
        fault = f"duplicates: rows {duplicate[0]} and {duplicate[1]} of {name} are the same"
        raise InputError(Message("{}; pass {unique} to keep the first of each", fault, unique=True))
    return strings.first_occurrences(rows)


def _require_list_memory(count: int, norb: int) -> None:
    nbytes = count * (16 * strings.word_count(norb) + 8)
    require_memory(nbytes, f"a list of {count:,} determinants", "use a smaller space")


def _read_only(array: np.ndarray) -> np.ndarray:
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array

"""Recognising an FCIDUMP's dialect: what an index means, and which integrals were left out.

Programs differ in how they number spin-orbitals and in the permutational symmetry that they
assume, and the header seldom says. The rules that tell them apart are gpuci's own.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...determinants.strings import row_hashes
from ...errors import InputError, Message
from .parsing import MAX_INDEX, Batch, Body, Header

# Smaller integrals may be rounding noise, or fall on either side of a writer's threshold.
SIGNIFICANT = 1e-6
_MAX_CONSTANTS = 1000

_SEPARATOR_COUNT = 5
_IMAGINARY_NOISE = 1e-10


class Survey:
    """Facts gathered in one pass."""

    def __init__(self) -> None:
        self.largest_index = 0
        self.one_electron_lines = self.two_electron_lines = 0
        self.largest_one_electron_index = 0
        self.imaginary_one = self.imaginary_two = 0.0
        self.constants: list[tuple[int, complex]] = []  # (line, value) of each `0 0 0 0`
        # |(pq|qp)| and |(pq|pq)| by the unordered pair. For real orbitals they are one integral.
        self._exchange: dict[int, float] = {}
        self._pair_hopping: dict[int, float] = {}

    def add(self, batch: Batch) -> None:
        one, two = batch.one, batch.two
        self.largest_index = max(self.largest_index, batch.largest_index)
        self.largest_one_electron_index = int(
            one.indices.max(initial=self.largest_one_electron_index)
        )
        self.one_electron_lines += len(one)
        self.two_electron_lines += len(two)
        if np.iscomplexobj(two.values):
            self.imaginary_one = np.abs(one.values.imag).max(initial=self.imaginary_one)
            self.imaginary_two = np.abs(two.values.imag).max(initial=self.imaginary_two)
        constants = batch.constants
        self.constants += zip(constants.numbers.tolist(), constants.values.tolist(), strict=True)
        if len(self.constants) > _MAX_CONSTANTS:
            raise InputError(f"over {_MAX_CONSTANTS} lines give the core energy; keep one")
        p, q, r, s = two.indices
        for seen, found in (
            (self._exchange, (p == s) & (q == r)),
            (self._pair_hopping, (p == r) & (q == s)),
        ):
            rows = np.flatnonzero(found & (p != q))
            pairs = np.maximum(p[rows], q[rows]) * (MAX_INDEX + 1) + np.minimum(p[rows], q[rows])
            seen.update(zip(pairs.tolist(), np.abs(two.values[rows]).tolist(), strict=True))

    @property
    def has_exchange(self) -> bool:
        return bool(self._exchange or self._pair_hopping)

    @property
    def has_lone_exchange(self) -> bool:
        """Some (pq|qp) is listed without (pq|pq), as complex orbitals allow."""
        return _has_lone(self._exchange, self._pair_hopping)

    @property
    def has_lone_pair_hopping(self) -> bool:
        """Some (pq|pq) is listed without (pq|qp).

        No orbitals have |(pq|pq)| > (pq|qp), so the writer must rely on 8-fold symmetry.
        """
        return _has_lone(self._pair_hopping, self._exchange)


def _has_lone(listed: dict[int, float], partners: dict[int, float]) -> bool:
    return any(listed[pair] > SIGNIFICANT for pair in listed.keys() - partners.keys())


def conserves_lz(body: Body, m: list[int]) -> bool:
    """Whether mp − mq + mr − ms = 0 on every two-electron line."""
    for p, q, r, s in _significant_indices(body):
        mp, mq, mr, ms = np.take(m, np.stack([p, q, r, s]) - 1, mode="wrap")
        if np.any(mp - mq + mr - ms):
            return False
    return True


def lists_fourfold_in_full(body: Body) -> bool:
    """Whether every (pq|rs) comes with its (qp|sr), and yet not every one with its (qp|rs)."""
    # Sums of hashes compare the sets of indices without storing them.
    sums = np.zeros(3, np.uint64)
    for p, q, r, s in _significant_indices(body):
        orders = np.array([(p, q, r, s), (q, p, s, r), (q, p, r, s)], np.uint64)
        sums += np.array([row_hashes(order.T).sum() for order in orders], np.uint64)
    return bool(sums[0] == sums[1] != sums[2])


def _significant_indices(body: Body) -> Iterable[np.ndarray]:
    return (batch.two[np.abs(batch.two.values) > SIGNIFICANT].indices for batch in body)


class Layout(Enum):
    RESTRICTED = "restricted"
    BLOCKS = "unrestricted, in blocks (Molpro, block2)"
    INTERLEAVED = "unrestricted, interleaved spin-orbitals (Psi4, HANDE, NECI)"
    STACKED = "unrestricted, beta orbitals after alpha (Qiskit Nature)"
    SPINORS = "spinors"


@dataclass(frozen=True)
class Dialect:
    """How to turn lines into tables.

    Attributes
    ----------
    layout
        What an index means.
    norb
        Spatial orbitals, or spinors.
    eightfold
        Whether (pq|rs) implies (qp|rs).
    is_complex
        Whether any integral has an imaginary part.
    separators
        The lines that close the blocks of `Layout.BLOCKS`.
    """

    layout: Layout
    norb: int
    eightfold: bool = True
    is_complex: bool = False
    separators: tuple[int, ...] = ()

    @property
    def is_unrestricted(self) -> bool:
        return self.layout not in (Layout.RESTRICTED, Layout.SPINORS)

    def __str__(self) -> str:
        numbers = "complex" if self.is_complex else "real"
        return f"{self.layout.value}, {numbers}, {8 if self.eightfold else 4}-fold symmetry"


def recognise(
    header: Header, body: Body, survey: Survey, stated_norb: int | None, spinors: bool | None
) -> Dialect:
    """The dialect, or an InputError that says what is missing."""
    if not survey.one_electron_lines:
        if not survey.two_electron_lines:
            raise InputError("there are no integrals; the file is empty or cut short")
        raise InputError(
            "there are no one-electron integrals (lines 'value p q 0 0'), so the file is cut "
            "short; if they really are zero, add the line '0.0 1 1 0 0'"
        )
    norb = stated_norb or survey.largest_index
    layout = _layout(header, body, survey, spinors)
    if survey.largest_index > norb:
        if layout not in (Layout.RESTRICTED, Layout.INTERLEAVED) or not _is_stacked(body, norb):
            raise _index_above(body, norb)
        layout = Layout.STACKED
    if layout is Layout.INTERLEAVED:
        if norb % 2:
            raise InputError(
                f"UHF=.TRUE. makes NORB count spin-orbitals, but {norb} is odd; correct the header"
            )
        norb //= 2
    separators = survey.constants[:_SEPARATOR_COUNT] if layout is Layout.BLOCKS else []
    eightfold = _is_eightfold(header, body, survey)
    is_complex = bool(survey.imaginary_one or (survey.imaginary_two and not eightfold))
    return Dialect(layout, norb, eightfold, is_complex, tuple(line for line, _ in separators))


def is_dirac(header: Header) -> bool:
    return bool(header.flag("IUHF")) and "MS2" not in header


def _layout(header: Header, body: Body, survey: Survey, spinors: bool | None) -> Layout:
    constants = [value for _, value in survey.constants]
    if len(constants) >= _SEPARATOR_COUNT and not any(constants[: _SEPARATOR_COUNT - 1]):
        if spinors:
            cause = "the file has alpha and beta blocks, not spinors"
            raise InputError(Message("{}; leave out {spinors:=}", cause))
        return Layout.BLOCKS
    if header.flag("TREL") or (is_dirac(header) and len(constants) <= 1):
        if spinors is False:
            cause = "the header says that the orbitals are spinors (TREL, or IUHF=1 with no MS2)"
            raise InputError(Message("{}; leave out {spinors}", cause, spinors=False))
        return Layout.SPINORS
    if spinors:
        return Layout.SPINORS
    if header.flag("IUHF"):
        text = (
            "IUHF=1 promises five blocks, each closed by a line '0.0 0 0 0 0', but there are {} "
            "such lines: the file is cut short. If its orbitals are spinors, pass {spinors}"
        )
        raise InputError(Message(text, len(constants), spinors=True))
    if header.flag("UHF"):
        return Layout.INTERLEAVED
    if spinors is None and _may_be_spinors(header, body, survey):
        doubt = "whether these complex orbitals are spinors or spatial orbitals"
        answers = (Message("{spinors}", spinors=answer) for answer in (True, False))
        raise InputError(Message("nothing in the header says {}; pass {} or {}", doubt, *answers))
    return Layout.RESTRICTED


def _may_be_spinors(header: Header, body: Body, survey: Survey) -> bool:
    if not body.syntax.two_parts or "UHF" in header or "TREL" in header:
        return False
    if header.flag("IGENERAL"):
        return True
    # Programs that write (re,im) flag their spinors with TREL, and give them no MS2.
    is_complex = max(survey.imaginary_one, survey.imaginary_two) > _IMAGINARY_NOISE
    return is_complex and not (body.syntax.parentheses and "MS2" in header)


def _is_eightfold(header: Header, body: Body, survey: Survey) -> bool:
    if survey.imaginary_two > _IMAGINARY_NOISE or header.integer("PERMSYM") == 4:
        return False
    if survey.has_lone_pair_hopping and not header.flag("IGENERAL"):
        return True
    if survey.imaginary_two or header.flag("TREL") or is_dirac(header):
        return False
    m = header.integers("SYMLZ")
    if m and any(m) and conserves_lz(body, m):
        return False
    if survey.has_lone_exchange and ("NPROP" in header or body.syntax.parentheses):
        return False
    if survey.has_lone_exchange or header.flag("IGENERAL"):
        return not lists_fourfold_in_full(body)
    return True


def _is_stacked(body: Body, norb: int) -> bool:
    """Whether the orbitals above `norb` are a whole second spin, and not stray indices."""
    has_beta_h = has_mixed = has_two = False
    for batch in body:
        one, two = batch.one.indices > norb, batch.two.indices > norb
        mixes_halves = (one[0] != one[1]).any() or (two[::2] != two[1::2]).any()
        if mixes_halves or batch.largest_index > 2 * norb:
            return False
        has_beta_h |= bool(one.any())
        has_mixed |= bool((two[0] != two[2]).any())
        has_two |= len(batch.two) > 0
    return has_beta_h and has_mixed == has_two


def _index_above(body: Body, norb: int) -> InputError:
    where = "an orbital energy"
    for lines in (lines for batch in body for lines in (batch.two, batch.one)):
        if len(rows := np.flatnonzero((lines.indices > norb).any(axis=0))):
            where = lines.describe(rows[0])
            break
    return InputError(f"{where} has an index above NORB={norb}; correct the line or NORB")

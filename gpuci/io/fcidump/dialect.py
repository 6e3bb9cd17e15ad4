"""Deciding what a file's indices mean, and which symmetry its writer relied on."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...errors import InputError
from .body import Body
from .header import Header
from .survey import Survey, conserves_lz, lists_fourfold_in_full

_SEPARATOR_COUNT = 5
_IMAGINARY_NOISE = 1e-10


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
            raise InputError(
                "the file has alpha and beta blocks, not spinors; leave out spinors= (--spinors)"
            )
        return Layout.BLOCKS
    if header.flag("TREL") or (is_dirac(header) and len(constants) <= 1):
        if spinors is False:
            raise InputError(
                "the header says that the orbitals are spinors (TREL, or IUHF=1 with no MS2); "
                "leave out spinors=False (--no-spinors)"
            )
        return Layout.SPINORS
    if spinors:
        return Layout.SPINORS
    if header.flag("IUHF"):
        raise InputError(
            f"IUHF=1 promises five blocks, each closed by a line '0.0 0 0 0 0', but there are "
            f"{len(constants)} such lines: the file is cut short. If its orbitals are spinors, "
            "pass spinors=True (--spinors)"
        )
    if header.flag("UHF"):
        return Layout.INTERLEAVED
    if spinors is None and _may_be_spinors(header, body, survey):
        raise InputError(
            "nothing in the header says whether these complex orbitals are spinors or spatial "
            "orbitals; pass spinors=True (--spinors) or spinors=False (--no-spinors)"
        )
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

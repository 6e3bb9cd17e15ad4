"""Electrons, core energy, symmetry labels and overlap. Doubts are appended to `notes`."""

import math

import numpy as np

from ...errors import InputError
from ...integrals import Tables
from ...runtime.checks import as_electrons, real_if_possible
from .assembly import REPEAT_TOLERANCE
from .dialect import Dialect, Layout
from .header import Header
from .survey import SIGNIFICANT, Survey

CUT_SHORT = "cut short"  # Notes with these words are also warnings.
NO_CORE_LINE = (
    "there is no core energy line ('value 0 0 0 0'), so the core energy is 0; "
    "if the writer gives one, the file is cut short"
)

_ROUNDED = 1e-5  # A header may give the core energy to six digits only.


def electrons(
    header: Header, dialect: Dialect, nelec: tuple[int, int] | None, notes: list[str]
) -> tuple[int, int]:
    """The caller's (nα, nβ), or else the header's."""
    if nelec is None:
        nelec = _stated_electrons(header, dialect)
    nelec = as_electrons(nelec, dialect.norb)
    if dialect.layout is Layout.INTERLEAVED and nelec[0] != nelec[1]:
        alpha, beta = nelec
        notes.append(
            "odd orbitals were taken as alpha, as Psi4 and HANDE write them; for a file in NECI's "
            f"order (odd is beta) pass nelec=({beta}, {alpha}) (--nelec {beta},{alpha})"
        )
    return nelec


def _stated_electrons(header: Header, dialect: Dialect) -> tuple[int, int]:
    is_spinor = dialect.layout is Layout.SPINORS
    remedy = "pass nelec=(n_alpha, n_beta) (--nelec A,B)"
    if is_spinor:
        remedy = "pass nelec=(n, 0) (--nelec N,0)"
    total = header.integer("NELEC")
    if not total:
        cause = "the header has no NELEC" if total is None else "the header has NELEC=0"
        cause = cause if header.size else "the file has no header"
        raise InputError(f"{cause}, so the number of electrons is missing; {remedy}")
    ms2 = total if is_spinor else header.integer("MS2")
    alpha, odd = divmod(total + (ms2 or 0), 2)
    if odd or not 0 <= alpha <= total or max(alpha, total - alpha) > dialect.norb:
        spin = "" if is_spinor else " with no MS2" if ms2 is None else f" with MS2={ms2}"
        raise InputError(
            f"NELEC={total}{spin} is impossible in {dialect.norb} orbitals, so the numbers of "
            f"electrons are unknown; {remedy}"
        )
    return alpha, total - alpha


def core_energy(header: Header, survey: Survey, dialect: Dialect, notes: list[str]) -> float:
    # A namelist that is written whole has ECORE=0 where it was never set.
    stated = header.real("ECORE")
    # Some writers close every section with a line of zero, and not only the blocks of a UHF file.
    given = [(line, value) for line, value in survey.constants if value]
    if stated and not given:
        notes.append(f"the core energy, {stated}, was taken from ECORE in the header")
        return stated
    if not given:
        if len(survey.constants) == len(dialect.separators):
            if survey.has_exchange and survey.largest_one_electron_index < survey.largest_index:
                raise InputError(
                    "the one-electron integrals stop at orbital "
                    f"{survey.largest_one_electron_index} and no core energy follows, so the file "
                    "is cut short; if it is whole, add the line '0.0 0 0 0 0'"
                )
            notes.append(NO_CORE_LINE)
        return 0.0
    last, core = given[-1]
    for line, value in given:
        if abs(value.real - core.real) > REPEAT_TOLERANCE:
            raise InputError(
                f"lines {line} and {last} give conflicting core energies, {value.real} and "
                f"{core.real}; keep one"
            )
        if abs(value.imag) > REPEAT_TOLERANCE:
            raise InputError(f"line {line}: the core energy is complex, so H is not Hermitian")
    if stated and not math.isclose(stated, core.real, rel_tol=_ROUNDED, abs_tol=REPEAT_TOLERANCE):
        raise InputError(
            f"the header's ECORE and line {last} give conflicting core energies, {stated} and "
            f"{core.real}; keep one, or their sum if they are parts"
        )
    return core.real


def check_coverage(survey: Survey, dialect: Dialect, notes: list[str]) -> None:
    """A molecule, unlike a lattice model, has a one-electron integral for every orbital."""
    last = survey.largest_one_electron_index
    if survey.has_exchange and last < dialect.norb:
        notes.append(
            f"the one-electron integrals stop at orbital {last} of {dialect.norb}, so the rest "
            "were taken as 0; is NORB too large, or the file cut short?"
        )


def orbital_symmetry(
    header: Header, dialect: Dialect, tables: Tables, notes: list[str]
) -> list[int] | None:
    if "ORBSYM" not in header:
        return None
    labels, norb = header.integers("ORBSYM") or [], dialect.norb
    # Fortran writes a namelist's array whole, with zeros after the labels that were set.
    used = labels.index(0) if 0 in labels else 0
    if used in (norb, 2 * norb) and not any(labels[used:]):
        labels = labels[:used]
    if dialect.is_unrestricted and len(labels) == 2 * norb:
        is_interleaved = dialect.layout is Layout.INTERLEAVED
        labels, beta = (
            (labels[::2], labels[1::2]) if is_interleaved else (labels[:norb], labels[norb:])
        )
        if labels != beta:
            notes.append("ORBSYM was ignored: its alpha and beta labels differ")
            return None
    if len(labels) != norb:
        notes.append(f"ORBSYM was ignored: it is not one integer for each of the {norb} orbitals")
        return None
    if len(set(labels)) > 1 and (coupled := _coupled_irreps(np.array(labels), tables)):
        notes.append(
            f"ORBSYM does not match the integrals, which couple orbitals {coupled[0]} and "
            f"{coupled[1]} of different irreps; do not rely on it to choose an irrep"
        )
    return labels


def _coupled_irreps(labels: np.ndarray, tables: Tables) -> list[int]:
    """Two orbitals, from 1, that h or the mean field joins across irreps, in any numbering."""
    mean_field = tables.mixed[tables.pair.diagonal()].sum(axis=0)[tables.pair] / tables.norb
    sizes = np.abs([*tables.h1, mean_field]).max(axis=0)
    found = np.argwhere((sizes > SIGNIFICANT) & (labels[:, None] != labels))
    return (found[0] + 1).tolist() if len(found) else []


def spin_overlap(header: Header, dialect: Dialect) -> np.ndarray | None:
    """The α–β overlap, which `write_fcidump` keeps in comments."""
    if not header.overlap_rows or not dialect.is_unrestricted:
        return None
    try:
        overlap = np.array([[complex(word) for word in row.split()] for row in header.overlap_rows])
    except ValueError:
        raise InputError("the header's overlap comments are damaged; remove them") from None
    return real_if_possible(overlap)

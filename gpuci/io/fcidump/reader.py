"""Reading an FCIDUMP of any dialect."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, TooLargeError
from ...integrals import Integrals
from ...integrals.integrals import trusted_integrals
from ...runtime.checks import as_integer
from ...storage.archive import is_archive
from ...storage.source import FilePath, Source, opened
from . import metadata
from .assembly import Assembly, Conflict
from .body import MAX_INDEX, Body
from .dialect import Dialect, Layout, is_dirac, recognise
from .header import Header, read_header
from .plausibility import check_kramers_partners, check_notation
from .survey import Survey

_NOTABLE_SPREAD = 1e-7


@dataclass(frozen=True)
class Fcidump:
    """The integrals of a file, its dialect in words, and what its user should know."""

    integrals: Integrals
    dialect: str
    notes: tuple[str, ...]


def read_fcidump(
    path: FilePath,
    *,
    nelec: tuple[int, int] | None = None,
    norb: int | None = None,
    spinors: bool | None = None,
) -> Integrals:
    """Read restricted, unrestricted, complex or spinor integrals; the dialect is recognised.

    A file that may be cut short, such as one with no core energy line, gives a warning.
    `gpuci info` prints the dialect and notes on the file.

    Parameters
    ----------
    path
        The file, which may be compressed with gzip, bzip2 or xz.
    nelec
        (nα, nβ), or (n, 0) for spinors, in place of the header's NELEC and MS2.
    norb
        The number of orbitals, for a file with no NORB; by default its largest index.
    spinors
        Whether the orbitals are spinors, for a file that does not say.
    """
    loaded = load_fcidump(path, nelec=nelec, norb=norb, spinors=spinors)
    for note in loaded.notes:
        if metadata.CUT_SHORT in note:
            warnings.warn(f"{path}: {note}", stacklevel=2)
    return loaded.integrals


def load_fcidump(
    path: FilePath,
    *,
    nelec: tuple[int, int] | None = None,
    norb: int | None = None,
    spinors: bool | None = None,
) -> Fcidump:
    """As `read_fcidump`, but with the dialect and notes, and never a warning."""
    if norb is not None:
        norb = as_integer(norb, "norb", minimum=1)
    if spinors is not None and not isinstance(spinors, bool | np.bool_):
        raise InputError(f"spinors must be True, False or None, not {spinors!r}")
    with opened(path) as source:
        return _load(source, nelec, norb, None if spinors is None else bool(spinors))


def _load(
    source: Source, nelec: tuple[int, int] | None, norb: int | None, spinors: bool | None
) -> Fcidump:
    if is_archive(source):
        raise InputError(
            "this is an .npz or zip archive, but integrals are read from FCIDUMP text; "
            "name the FCIDUMP itself"
        )
    header = read_header(source.text())
    if header.flag("ST"):
        raise InputError(
            "ST=1 marks similarity-transformed (transcorrelated) integrals, which are not "
            "Hermitian; only Hermitian Hamiltonians can be solved"
        )
    stated_norb = _stated_norb(header, norb, spinors)
    body = Body(source, header, stated_norb)
    survey, assembly = _first_pass(header, body, stated_norb)
    dialect = recognise(header, body, survey, stated_norb, spinors)
    if norb not in (None, dialect.norb):
        raise InputError(
            f"the file has {dialect.norb} orbitals, but norb={norb} (--norb) was given; "
            "leave that out, as it is for files with no NORB"
        )
    notes: list[str] = []
    nelec = metadata.electrons(header, dialect, nelec, notes)
    core = metadata.core_energy(header, survey, dialect, notes)
    metadata.check_coverage(survey, dialect, notes)
    if assembly is None or assembly.dialect != dialect:
        del assembly  # Its memory is needed for the next one.
        assembly = _assemble(body, survey, dialect)
    dialect, tables = assembly.dialect, assembly.tables()
    if dialect.layout is Layout.SPINORS and is_dirac(header) and not body.syntax.two_parts:
        check_kramers_partners(tables)
    if dialect.layout is Layout.RESTRICTED and "PERMSYM" not in header:
        check_notation(tables, notes)
    if not survey.two_electron_lines:
        notes.append("there are no two-electron integrals")
    if assembly.spread > _NOTABLE_SPREAD:
        notes.append(f"equivalent lines differ by up to {assembly.spread:.1g}; the last was kept")
    integrals = trusted_integrals(
        tables,
        core=core,
        nelec=nelec,
        orbsym=metadata.orbital_symmetry(header, dialect, tables, notes),
        spinors=dialect.layout is Layout.SPINORS,
        overlap=metadata.spin_overlap(header, dialect),
    )
    return Fcidump(integrals, _name(header, body, dialect), tuple(notes))


def _stated_norb(header: Header, norb: int | None, spinors: bool | None) -> int | None:
    """The largest index that a line may have, if the file or the caller says."""
    stated = header.integer("NORB")
    if stated is None and norb is not None:
        stated = 2 * norb if header.flag("UHF") and not spinors else norb
    if stated is not None and stated < 1:
        raise InputError(f"NORB={stated} must be at least 1; correct the header")
    if stated is not None and stated > MAX_INDEX:
        raise TooLargeError(
            f"NORB={stated} passes the limit of 361 orbitals (255 without 8-fold symmetry); "
            "correct the header, or choose an active space"
        )
    return stated


def _first_pass(header: Header, body: Body, norb: int | None) -> tuple[Survey, Assembly | None]:
    """Survey the lines. Most files are restricted and real, so fill such tables on the way."""
    is_flagged = any(header.flag(key) for key in ("UHF", "IUHF", "TREL"))
    assembly = Assembly(Dialect(Layout.RESTRICTED, norb)) if norb and not is_flagged else None
    survey = Survey()
    for batch in body:
        survey.add(batch)
        if survey.imaginary_two or (norb and survey.largest_index > norb):
            assembly = None
        try:
            if assembly:
                assembly.add(batch)
        except Conflict:
            assembly = None
    return survey, assembly


def _assemble(body: Body, survey: Survey, dialect: Dialect) -> Assembly:
    """Tables of the dialect; with 4-fold symmetry if the lines contradict 8-fold."""
    assembly = Assembly(dialect)
    try:
        for batch in body:
            assembly.add(batch)
        return assembly
    except Conflict as conflict:
        # In a file that lists only an eighth, a contradiction is damage and not lower symmetry.
        if not dialect.eightfold or survey.has_lone_pair_hopping:
            raise assembly.explain(conflict, body) from None
    del assembly
    return _assemble(body, survey, replace(dialect, eightfold=False))


def _name(header: Header, body: Body, dialect: Dialect) -> str:
    traits = {
        "DIRAC": dialect.layout is Layout.SPINORS and is_dirac(header),
        "TREL flag (NECI)": header.flag("TREL"),
        "Lz orbitals": not dialect.eightfold and any(header.integers("SYMLZ") or ()),
        "k-point labels": "NPROP" in header,
        "written as complex": body.syntax.two_parts and not dialect.is_complex,
        "no header": not header.size,
        "indices before the value (MACIS)": body.syntax.indices_first,
    }
    return ", ".join([str(dialect), *(trait for trait, holds in traits.items() if holds)])

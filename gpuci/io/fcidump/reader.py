"""Reading an FCIDUMP of any dialect, and checking that its content is plausible.

A doubt that does not stop the reading is appended to `notes`, which the command prints.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, Message, Remedy, TooLargeError
from ...integrals import Integrals, Tables
from ...integrals.integrals import trusted_integrals
from ...runtime.checks import as_electrons, as_integer, real_if_possible
from ...storage.archive import is_archive
from ...storage.source import FilePath, Source, opened
from .assembly import REPEAT_TOLERANCE, Assembly, Conflict
from .dialect import SIGNIFICANT, Dialect, Layout, Survey, is_dirac, recognise
from .parsing import MAX_INDEX, Body, Header, read_header

_NOTABLE_SPREAD = 1e-7

_CUT_SHORT = "cut short"  # Notes with these words are also warnings.
_NO_CORE_LINE = (
    "there is no core energy line ('value 0 0 0 0'), so the core energy is 0; "
    "if the writer gives one, the file is cut short"
)

_ROUNDED = 1e-5  # A header may give the core energy to six digits only.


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

    The format is that of Knowles and Handy, Comput. Phys. Commun. 54, 75 (1989). A file that may
    be cut short, such as one with no core energy line, gives a warning. `gpuci info` prints the
    dialect and notes on the file.

    Parameters
    ----------
    path
        The file, which may be compressed with gzip, bzip2 or xz.
    nelec
        (nα, nβ), or (n, 0) for spinors. By default the header's NELEC and MS2 give them.
    norb
        The number of orbitals, for a file with no NORB; by default its largest index.
    spinors
        Whether the orbitals are spinors, for a file that does not say.

    Returns
    -------
    Integrals
        The integrals in Eh, with the file's core energy, electrons and ORBSYM.

    Raises
    ------
    InputError
        If the file is unreadable, damaged or not Hermitian, or leaves a doubt that an argument
        must settle.
    TooLargeError
        If the integrals pass the limit on orbitals, or do not fit in memory.

    Examples
    --------
    >>> import gpuci
    >>> ints = gpuci.read_fcidump("examples/n2.fcidump")
    >>> ints.norb, ints.nelec, ints.kind
    (10, (7, 7), 'restricted')
    """
    loaded = load_fcidump(path, nelec=nelec, norb=norb, spinors=spinors)
    for note in loaded.notes:
        if _CUT_SHORT in note:
            warnings.warn(Message("{}: {}", path, note), stacklevel=2)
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
        cause = Message("the file has {} orbitals, but {norb} was given", dialect.norb, norb=norb)
        raise InputError(Message("{}; leave that out, as it is for files with no NORB", cause))
    notes: list[str] = []
    nelec = _electrons(header, dialect, nelec, notes)
    core = _core_energy(header, survey, dialect, notes)
    _check_coverage(survey, dialect, notes)
    if assembly is None or assembly.dialect != dialect:
        del assembly  # Its memory is needed for the next one.
        assembly = _assemble(body, survey, dialect)
    dialect, tables = assembly.dialect, assembly.tables()
    if dialect.layout is Layout.SPINORS and is_dirac(header) and not body.syntax.two_parts:
        _check_kramers_partners(tables)
    if dialect.layout is Layout.RESTRICTED and "PERMSYM" not in header:
        _check_notation(tables, notes)
    if not survey.two_electron_lines:
        notes.append("there are no two-electron integrals")
    if assembly.spread > _NOTABLE_SPREAD:
        notes.append(f"equivalent lines differ by up to {assembly.spread:.1g}; the last was kept")
    integrals = trusted_integrals(
        tables,
        core=core,
        nelec=nelec,
        orbsym=_orbital_symmetry(header, dialect, tables, notes),
        spinors=dialect.layout is Layout.SPINORS,
        overlap=_spin_overlap(header, dialect),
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


def _electrons(
    header: Header, dialect: Dialect, nelec: tuple[int, int] | None, notes: list[str]
) -> tuple[int, int]:
    """The caller's (nα, nβ), or else the header's."""
    if nelec is None:
        nelec = _stated_electrons(header, dialect)
    nelec = as_electrons(nelec, dialect.norb)
    if dialect.layout is Layout.INTERLEAVED and nelec[0] != nelec[1]:
        note = (
            "odd orbitals were taken as alpha, as Psi4 and HANDE write them; for a file in NECI's "
            "order (odd is beta) pass {nelec}"
        )
        notes.append(Message(note, nelec=nelec[::-1]))
    return nelec


def _stated_electrons(header: Header, dialect: Dialect) -> tuple[int, int]:
    is_spinor = dialect.layout is Layout.SPINORS
    remedy = Message("pass {}", Remedy.SPINOR_ELECTRONS if is_spinor else Remedy.ELECTRONS)
    total = header.integer("NELEC")
    if not total:
        cause = "the header has no NELEC" if total is None else "the header has NELEC=0"
        cause = cause if header.size else "the file has no header"
        raise InputError(Message("{}, so the number of electrons is missing; {}", cause, remedy))
    ms2 = total if is_spinor else header.integer("MS2")
    alpha, odd = divmod(total + (ms2 or 0), 2)
    if odd or not 0 <= alpha <= total or max(alpha, total - alpha) > dialect.norb:
        spin = "" if is_spinor else " with no MS2" if ms2 is None else f" with MS2={ms2}"
        cause = f"NELEC={total}{spin} is impossible in {dialect.norb} orbitals"
        raise InputError(Message("{}, so the numbers of electrons are unknown; {}", cause, remedy))
    return alpha, total - alpha


def _core_energy(header: Header, survey: Survey, dialect: Dialect, notes: list[str]) -> float:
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
            notes.append(_NO_CORE_LINE)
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


def _check_coverage(survey: Survey, dialect: Dialect, notes: list[str]) -> None:
    """A molecule, unlike a lattice model, has a one-electron integral for every orbital."""
    last = survey.largest_one_electron_index
    if survey.has_exchange and last < dialect.norb:
        notes.append(
            f"the one-electron integrals stop at orbital {last} of {dialect.norb}, so the rest "
            "were taken as 0; is NORB too large, or the file cut short?"
        )


def _orbital_symmetry(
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


def _spin_overlap(header: Header, dialect: Dialect) -> np.ndarray | None:
    """The α–β overlap, which `write_fcidump` keeps in comments."""
    if not header.overlap_rows or not dialect.is_unrestricted:
        return None
    try:
        overlap = np.array([[complex(word) for word in row.split()] for row in header.overlap_rows])
    except ValueError:
        raise InputError("the header's overlap comments are damaged; remove them") from None
    return real_if_possible(overlap)


def _check_kramers_partners(tables: Tables) -> None:
    densities = tables.pair.diagonal()
    coulomb = tables.mixed[np.ix_(densities, densities)]
    if len(missing := np.argwhere(coulomb == 0)) and coulomb.diagonal().all():
        p, q = missing[0] + 1
        raise InputError(
            f"this one-column DIRAC file lacks integrals between Kramers partners, such as "
            f"({p} {p}|{q} {q}), and does not say which spinors are partners; export it again with "
            "all integrals, for example without point-group symmetry"
        )


def _check_notation(tables: Tables, notes: list[str]) -> None:
    """Physicists' ⟨pq|rs⟩ puts the Coulomb integrals where (pq|pq) belongs."""
    p, q = np.tril_indices(tables.norb, -1)
    pair, table = tables.pair, tables.mixed
    if not len(p) or tables.dtype.kind == "c":
        return
    pair_hopping = table[pair[p, q], pair[p, q]]
    if tables.packed:
        coulomb = table[pair[p, p], pair[q, q]]
        if (coulomb > 0).all() and (pair_hopping > coulomb).all():
            notes.append(
                "every exchange integral exceeds its Coulomb integral, which no orbitals allow; "
                "is the file in physicists' notation? It was read as chemists' (pq|rs)"
            )
    elif (pair_hopping - REPEAT_TOLERANCE > np.abs(table[pair[p, q], pair[q, p]])).any() and all(
        np.allclose(slab, slab.swapaxes(0, 2), rtol=0, atol=REPEAT_TOLERANCE)
        for slab in table.reshape((tables.norb,) * 4)
    ):
        raise InputError(
            "the integrals have the symmetry of physicists' notation <pq|rs>, but an FCIDUMP holds "
            "chemists' (pq|rs); exchange the second and third index of the two-electron lines"
        )

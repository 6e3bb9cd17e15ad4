"""What the indices of an FCIDUMP mean: a table of layouts, each with the test that it must pass.

Programs use the flags UHF and IUHF for different layouts, and some set none. So the lines decide,
and a flag only chooses among the layouts that they allow. The tests are gpuci's own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, Message
from ..notes import Doubt
from .header import Header
from .survey import NEGLIGIBLE, SIGNIFICANT, Spin, Survey

BLOCK_COUNT = 5
# Orbitals of a molecule give exchange integrals for about half of the pairs across any division.
_MANY_PAIRS = 0.25
# The α and the β orbitals span nearly one space, so their summed densities repel alike.
_SAME_SPACE = 0.1


@dataclass(frozen=True)
class Evidence:
    """What the choice rests on. `count` is NORB or the largest index; `spinors` the caller's."""

    header: Header
    survey: Survey
    count: int
    spinors: bool | None

    @property
    def is_within(self) -> bool:
        return self.survey.largest_index <= self.count


@dataclass(frozen=True)
class Layout:
    """One meaning of the indices. NORB counts `per_orbital` of them for each orbital."""

    name: str
    spin: Spin
    per_orbital: int
    fits: Callable[["Layout", Evidence], bool]

    def norb(self, file: Evidence) -> int:
        return file.count // self.per_orbital


def _has_blocks(layout: Layout, file: Evidence) -> bool:
    values = [value for _, value in file.survey.constants]
    return file.is_within and len(values) >= BLOCK_COUNT and not any(values[: BLOCK_COUNT - 1])


def _has_spinors(layout: Layout, file: Evidence) -> bool:
    return file.is_within and bool(file.spinors or file.header.flag("TREL") or _is_dirac(file))


def _has_spin_above_norb(layout: Layout, file: Evidence) -> bool:
    """Whether the indices above NORB make up a second spin, and are not stray ones."""
    survey = file.survey
    if not file.count < survey.largest_index <= 2 * file.count or _flip(layout, file):
        return False
    tally, indices = survey.tally(layout.spin, file.count), survey.coulomb.arrays()[0]
    spins, orbitals = layout.spin.split(indices, file.count)
    has_every_beta = len(np.unique(orbitals[spins == 1])) == file.count
    return (tally.has_beta_h or not survey.one_electron_lines or has_every_beta) and (
        tally.has_mixed == bool(survey.two_electron_lines)
    )


def _counts_spin_orbitals(layout: Layout, file: Evidence) -> bool:
    if not file.is_within or file.count % 2:
        return False
    if file.header.flag("UHF") or _spins_share_space(layout, file):
        return not _flip(layout, file)
    # Uncoupled sublattices look the same, so without that sign a flag is needed.
    return (
        bool(file.header.flag("IUHF"))
        and not _flip(layout, file)
        and file.survey.tally(layout.spin, layout.norb(file)).has_mixed
    )


def _has_spatial_orbitals(layout: Layout, file: Evidence) -> bool:
    if not file.is_within or any(_spins_share_space(other, file) for other in _SPIN_ORBITALS):
        return False
    if not file.header.flag("UHF"):
        return True
    if all(_share_of_flips(other, file) >= _MANY_PAIRS for other in _SPIN_ORBITALS):
        return True
    # Between spin-orbitals, (pp|pp) alone would be no interaction at all.
    return 0 < len(file.survey.repelling_orbitals()) == file.survey.two_electron_lines


# The first layout that fits is taken.
LAYOUTS = (
    BLOCKS := Layout("unrestricted, in blocks (Molpro, block2, MRCC)", Spin.BLOCK, 1, _has_blocks),
    SPINORS := Layout("spinors", Spin.NONE, 1, _has_spinors),
    STACKED := Layout(
        "unrestricted, beta orbitals after alpha (Qiskit Nature)",
        Spin.HALF,
        1,
        _has_spin_above_norb,
    ),
    INTERLEAVED_ABOVE := Layout(
        "unrestricted, interleaved spin-orbitals up to twice NORB (SBD)",
        Spin.PARITY,
        1,
        _has_spin_above_norb,
    ),
    INTERLEAVED := Layout(
        "unrestricted, interleaved spin-orbitals (Psi4, HANDE, NECI)",
        Spin.PARITY,
        2,
        _counts_spin_orbitals,
    ),
    STACKED_WITHIN := Layout(
        "unrestricted, beta spin-orbitals after alpha (TREXIO's tools)",
        Spin.HALF,
        2,
        _counts_spin_orbitals,
    ),
    RESTRICTED := Layout("restricted", Spin.SHARED, 1, _has_spatial_orbitals),
)
_SPIN_ORBITALS = INTERLEAVED, STACKED_WITHIN


def choose_layout(file: Evidence, notes: list[str]) -> Layout:
    """The layout of the file, or an InputError that says why none fits."""
    layout = next((layout for layout in LAYOUTS if layout.fits(layout, file)), None)
    if layout is None:
        raise _spin_flip(file) if file.is_within else _index_above(file)
    if file.spinors and layout is not SPINORS:
        form = "blocks" if layout is BLOCKS else "orbitals"
        raise InputError(Message("the file has alpha and beta {}, not spinors; {}", form, _OMIT))
    if file.spinors is False and layout is SPINORS:
        cause = "the header says that the orbitals are spinors (TREL, or IUHF=1 with no MS2)"
        raise InputError(Message("{}; leave out {spinors}", cause, spinors=False))
    if file.spinors is None and layout is RESTRICTED and _may_be_spinors(file):
        doubt = "whether these complex orbitals are spinors or spatial orbitals"
        answers = (Message("{spinors}", spinors=answer) for answer in (True, False))
        raise InputError(Message("nothing in the header says {}; pass {} or {}", doubt, *answers))
    if note := _note(layout, file):
        notes.append(note)
    return layout


_OMIT = Message("leave out {spinors:=}")


def _note(layout: Layout, file: Evidence) -> str | None:
    """What to say if the flags point elsewhere, or a second layout fits."""
    flag = next((key for key in ("UHF", "IUHF") if file.header.flag(key)), None)
    if layout is RESTRICTED and flag:
        return f"the header sets {flag}, but the lines hold one set of orbitals, for both spins"
    if layout is RESTRICTED and any(_may_be_spin_orbitals(other, file) for other in _SPIN_ORBITALS):
        return Doubt(
            "NORB was taken to count spatial orbitals, but the lines also fit spin-orbitals; "
            "for those write NORB={}, UHF=.TRUE. in the header, and else UHF=.FALSE.",
            file.count,
        )
    if (
        layout is INTERLEAVED
        and _on_site(STACKED_WITHIN, file).sum() > _on_site(layout, file).sum()
        and STACKED_WITHIN.fits(STACKED_WITHIN, file)
    ):
        return Doubt(
            "the spin-orbitals were taken to be interleaved (odd is alpha), but the lines also fit "
            "beta orbitals that follow the alpha orbitals; for those write NORB={} in the header",
            file.count // 2,
        )
    if layout in _SPIN_ORBITALS and not flag:
        return "the header has no UHF flag, but the lines show that NORB counts spin-orbitals"
    if (
        layout is STACKED
        and file.count > 1
        and _on_site(INTERLEAVED_ABOVE, file).sum() >= _on_site(layout, file).sum()
        and INTERLEAVED_ABOVE.fits(INTERLEAVED_ABOVE, file)
    ):
        return Doubt(
            "the beta orbitals were taken to follow the alpha orbitals, but the lines also fit "
            "interleaved ones (odd is alpha); for those write NORB={}, UHF=.TRUE. in the header",
            2 * file.count,
        )
    return None


def _on_site(layout: Layout, file: Evidence) -> np.ndarray:
    """The sizes of the Coulomb integrals between the two spins of one orbital."""
    (p, q), sizes = file.survey.coulomb.arrays()
    sites = (layout.spin.split(index, layout.norb(file))[1] for index in (p, q))
    return sizes[np.equal(*sites) & (p != q)]


def _may_be_spin_orbitals(layout: Layout, file: Evidence) -> bool:
    """Whether a model has two uncoupled sets of orbitals that repel site by site, as spins do."""
    survey = file.survey
    if file.count % 2 or survey.has_exchange or "UHF" in file.header:
        return False
    (p, q), sizes = survey.coulomb.arrays()
    between, itself = _on_site(layout, file), sizes[p == q]
    # A spin-orbital's (pp|pp) has no effect, so it is left out, or equals that of the two spins.
    is_idle = not len(itself) or math.isclose(itself.sum(), 2 * between.sum(), rel_tol=SIGNIFICANT)
    return len(between) > 0 and is_idle and not _flip(layout, file)


def _has_real_orbitals(file: Evidence) -> bool:
    """Whether the exchange integrals show (pq|qp) = (pq|pq)."""
    survey = file.survey
    if not survey.has_exchange:
        return False
    exchange, hopping = (own.matrix(file.count) for own in (survey.exchange, survey.pair_hopping))
    return np.allclose(exchange, hopping, rtol=SIGNIFICANT, atol=NEGLIGIBLE * survey.unit)


def _share_of_flips(layout: Layout, file: Evidence) -> float:
    return file.survey.share_of_flips(layout.spin, layout.norb(file))


def _flip(layout: Layout, file: Evidence) -> bool:
    """Whether a line would flip a spin. The exchange integrals often tell without a pass."""
    if _share_of_flips(layout, file):
        return True
    tally = file.survey.tally(layout.spin, layout.norb(file))
    return max(tally.flip_one, tally.flip_two)[0] > NEGLIGIBLE * file.survey.unit


def _spins_share_space(layout: Layout, file: Evidence) -> bool:
    """Whether two sets of orbitals fill one region with no exchange, which only two spins can."""
    if file.count % 2 or not file.survey.exchanging_pairs or _share_of_flips(layout, file):
        return False
    pairs, sizes = file.survey.coulomb.arrays()
    spins = layout.spin.split(pairs, layout.norb(file))[0].sum(axis=0)
    up, mixed, down = np.bincount(spins, np.where(pairs[0] == pairs[1], sizes / 2, sizes), 3)
    return bool(abs(up + down - mixed) < _SAME_SPACE * mixed)


def has_dirac_header(header: Header) -> bool:
    return bool(header.flag("IUHF")) and "MS2" not in header


def _is_dirac(file: Evidence) -> bool:
    """DIRAC's spinors come in Kramers pairs, and it lists every order of the indices."""
    survey = file.survey
    if not has_dirac_header(file.header) or len(survey.constants) > 1:
        return False
    if survey.body.syntax.two_parts or _has_kramers_pairs(file):
        return True
    return not _has_real_orbitals(file) and survey.listed_partners(with_h=True)[0]


def _has_kramers_pairs(file: Evidence) -> bool:
    """Partners have one level and one density, and no exchange; equivalent atoms only the first."""
    survey = file.survey
    (orbitals, _), levels = survey.diagonal.arrays()
    if len(levels) != file.count or file.count % 2 or (file.count > 2 and not np.ptp(levels)):
        return False
    ordered = np.sort(levels)
    if not np.allclose(ordered[::2], ordered[1::2], rtol=SIGNIFICANT, atol=0):
        return False
    among = np.ix_(orbitals, orbitals)
    coulomb = survey.coulomb.matrix(file.count)[among]
    exchange = sum(own.matrix(file.count)[among] for own in (survey.exchange, survey.pair_hopping))
    # A one-column file may lack the integrals between partners, for which it is refused later.
    is_alike = (coulomb == 0) | np.isclose(coulomb, coulomb.diagonal(), rtol=SIGNIFICANT, atol=0)
    is_alike &= np.isclose(levels[:, None], levels, rtol=SIGNIFICANT, atol=0)
    is_alike &= exchange < SIGNIFICANT * survey.unit
    np.fill_diagonal(is_alike, False)
    return bool(is_alike.any(axis=1).all())


def _may_be_spinors(file: Evidence) -> bool:
    header, survey, syntax = file.header, file.survey, file.survey.body.syntax
    if not syntax.two_parts or header.flag("UHF") is False or "TREL" in header:
        return False
    if (header.integers("NELEC") or [0])[0] > file.count:  # A spinor holds one electron.
        return False
    if header.flag("IGENERAL"):
        return True
    is_complex = max(survey.imaginary_one, survey.imaginary_two) > NEGLIGIBLE * survey.unit
    # Programs that write (re,im) flag their spinors with TREL, and give them no MS2.
    is_spatial = syntax.parentheses and "MS2" in header and "UHF" not in header
    return is_complex and not is_spatial


def _spin_flip(file: Evidence) -> InputError:
    """The flag or the integrals show spin-orbitals, but some line flips a spin."""
    if file.count % 2:
        return InputError(
            f"UHF=.TRUE. makes NORB count spin-orbitals, but {file.count} is odd; "
            "correct the header"
        )
    survey, noise = file.survey, NEGLIGIBLE * file.survey.unit
    layout = min(_SPIN_ORBITALS, key=lambda layout: _share_of_flips(layout, file))
    tally = survey.tally(layout.spin, layout.norb(file))
    in_h = tally.flip_two[0] <= noise
    cause = (
        f"{(tally.flip_one if in_h else tally.flip_two)[1]} couples an alpha with a beta orbital, "
        "which unrestricted orbitals rule out"
    )
    # A spin-orbit or magnetic term is in h. In a molecule, a lone flip among (pq|rs) is damage.
    if survey.has_exchange and not in_h:
        return InputError(f"{cause}; correct the line")
    may_be_spatial = not survey.has_exchange and len(survey.repelling_orbitals())
    other = "for spatial orbitals remove the flag" if may_be_spatial else "else correct the line"
    text = "{}; for general spin-orbitals pass {spinors}, and {}"
    return InputError(Message(text, cause, other, spinors=True))


def _index_above(file: Evidence) -> InputError:
    where = "an orbital energy"
    for lines in (lines for batch in file.survey.body for lines in (batch.two, batch.one)):
        if len(rows := np.flatnonzero((lines.indices > file.count).any(axis=0))):
            where = lines.describe(rows[0])
            break
    cause = f"{where} has an index above NORB={file.count}"
    if file.survey.largest_index == 2 * file.count:
        cause += ", and the lines fit neither stacked nor interleaved spin-orbitals"
    return InputError(f"{cause}; correct the line or NORB")

"""The reference determinants of a truncated space: from --reference, or from the mean field."""

import os
import re
import warnings
from argparse import ArgumentTypeError, Namespace
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..checkpoint.fingerprint import space_digest
from ..checkpoint.layout import StoredCheckpoint
from ..determinants import Determinants, excitation_space, restricted_space
from ..errors import InputError
from ..integrals import Integrals, lowest_determinant
from ..integrals.filling import mean_field_filling
from ..integrals.integrals import nelec_of
from ..integrals.reference import as_determinant
from ..io.lists import listing
from ..io.lists.reader import load_determinants
from ..storage.source import opened
from . import console
from .values import format_orbitals, orbital_numbers

_FORMS = (
    "occupations such as 222ab0 (with commas between several), the filled orbitals such as 0-3,5, "
    "α/β orbitals such as 0-4/0-3, cas:ELECTRONS,ORBITALS, lowest, or a file of determinants"
)
_WIDEST_PATTERN = 60  # With more orbitals, the occupied ones are listed instead.
_ALPHA, _BETA = "2au1", "2bd"  # The letters of an occupation that hold an electron of each spin.


@dataclass(frozen=True, eq=False)
class References:
    """Determinants, with words on where they came from.

    Attributes
    ----------
    closed, external
        If they are a complete active space, the orbitals below it and above it.
    """

    determinants: Determinants
    origin: str
    closed: list[int] | None = None
    external: list[int] | None = None

    def excitations(self, level: int) -> Determinants:
        """For an active space, at most `level` holes below it and `level` electrons above it."""
        dets = self.determinants
        if self.closed is None or self.external is None:
            return excitation_space(dets, level)
        return _around(dets.norb, dets.nelec, self.closed, self.external, level)


def default_references(ints: Integrals) -> References:
    """The determinant that the orbitals were optimised for, or else the lowest one."""
    filling = mean_field_filling(ints)
    if filling.is_stationary:
        return References(as_determinant(filling.occupied), "its singles vanish")
    return _lowest(ints)


def chosen_references(args: Namespace, ints: Integrals, level: int | None) -> References | None:
    """The references of --reference; without it, those that excitations up to `level` need."""
    if args.reference is not None:
        return _parsed(args.reference, ints)
    if level is None:
        return None
    references = default_references(ints)
    if getattr(args, "checkpoint", None) is None or not os.path.isfile(args.checkpoint):
        return references
    lowest = _lowest(ints)
    if lowest.determinants in references.determinants or not _is_stored(args, lowest, level):
        return references
    warnings.warn(
        f"{args.checkpoint} was written for excitations from the lowest determinant, so that stays "
        "the reference; the orbitals were optimised for another one, which a new checkpoint gets",
        stacklevel=1,
    )
    return lowest


def format_occupations(dets: Determinants, spinors: bool) -> list[str]:
    """2, a, b or 0 for each orbital from the left; for very many, the occupied ones by number."""
    texts = []
    for alpha, beta in zip(*dets.to_occupations(), strict=True):
        if dets.norb > _WIDEST_PATTERN:
            texts.append(
                format_orbitals(alpha)
                if spinors
                else f"a {format_orbitals(alpha)}  b {format_orbitals(beta)}"
            )
        else:
            codes = np.zeros(dets.norb, int)
            codes[alpha] += 1
            codes[beta] += 2
            texts.append("".join(("01" if spinors else "0ab2")[code] for code in codes))
    return texts


def _is_stored(args: Namespace, references: References, level: int) -> bool:
    """Whether the checkpoint is over this space. A file that cannot be read is refused later."""
    with suppress(InputError), opened(args.checkpoint) as source:
        stored, dets = StoredCheckpoint(source).job.space, references.excitations(level)
        return stored == space_digest(dets.spin_complete() if args.spin_complete else dets)
    return False


def _lowest(ints: Integrals) -> References:
    return References(lowest_determinant(ints), "the lowest determinant")


def _parsed(text: str, ints: Integrals) -> References:
    plain = text.strip().lower()
    if plain == "lowest":
        return _lowest(ints)
    if found := re.fullmatch(r"cas[:(\s]*(\d{1,9})e?\s*,\s*(\d{1,9})o?\)?", plain):
        return _active_space(ints, int(found[1]), int(found[2]))
    if os.path.exists(text):
        file = load_determinants(text, listing.Request(norb=ints.norb, nelec=ints.nelec))
        console.tell_notes(file.notes)
        return References(file.determinants, f"from {text}")
    alpha, beta = _occupied_orbitals(plain, ints)
    for up, down in zip(alpha, beta, strict=True):
        if (len(up), len(down)) != ints.nelec or max([0, *up, *down]) >= ints.norb:
            raise InputError(
                f"--reference {text} has {len(up)} α and {len(down)} β electrons in "
                f"{max([0, *up, *down]) + 1} orbitals, but the active space has "
                f"{nelec_of(ints)[0]} and {nelec_of(ints)[1]} in {ints.norb}; leave frozen "
                "orbitals out, and number the active ones from 0"
            )
    dets = Determinants.from_occupations(alpha, beta, ints.norb, unique=True)
    return References(dets, "as given")


def _occupied_orbitals(text: str, ints: Integrals) -> tuple[list[list[int]], list[list[int]]]:
    """The α and the β orbitals of each determinant, from occupations or from orbital numbers."""
    patterns = re.split(r"[\s,]+", text)
    if all(re.fullmatch(f"[0{_ALPHA}{_BETA}]+", pattern) for pattern in patterns):
        alpha, beta = (
            [[p for p, letter in enumerate(pattern) if letter in spin] for pattern in patterns]
            for spin in (_ALPHA, _BETA)
        )
        # Short ones, such as 0,1,2, may be orbital numbers instead.
        fits = {(len(up), len(down)) for up, down in zip(alpha, beta, strict=True)} == {ints.nelec}
        if fits or not all(pattern.isdigit() and len(pattern) < 3 for pattern in patterns):
            return alpha, beta
    up, slash, down = text.partition("/")
    try:
        first = orbital_numbers(up)
        second = orbital_numbers(down) if down else [] if slash or ints.kind == "spinor" else first
    except ArgumentTypeError:
        raise InputError(f"--reference {text} is no file; it takes {_FORMS}") from None
    return [first], [second]


def _active_space(ints: Integrals, electrons: int, orbitals: int) -> References:
    nelec, each = nelec_of(ints), 1 if ints.kind == "spinor" else 2
    below, odd = divmod(sum(nelec) - electrons, each)
    above, name = below + orbitals, f"CAS({electrons},{orbitals})"
    if odd or not 0 <= below <= min(nelec[:each]) <= max(nelec) <= above <= ints.norb:
        raise InputError(
            f"--reference cas:{electrons},{orbitals} does not fit {nelec[0]} α and {nelec[1]} β "
            f"electrons in {ints.norb} orbitals: the other electrons must fill whole orbitals "
            "below it; give the electrons first, and then the orbitals"
        )
    filling, order = mean_field_filling(ints), np.arange(ints.norb)
    if (filling.occupations[:below] < each).any() or filling.occupations[above:].any():
        order = filling.order  # The file is not in the order of occupation.
    closed, active, external = (part.tolist() for part in np.split(order, [below, above]))
    dets = _around(ints.norb, nelec, closed, external, 0, each)
    references = References(dets, f"{name} in orbitals {format_orbitals(active)}")
    return replace(references, closed=closed, external=external) if each == 2 else references


def _around(
    norb: int,
    nelec: tuple[int, int],
    closed: list[int],
    external: list[int],
    level: int,
    each: int = 2,
) -> Determinants:
    full = each * len(closed)
    groups = [(closed, max(0, full - level), full), (external, 0, level)]
    return restricted_space(norb, nelec, groups=groups)

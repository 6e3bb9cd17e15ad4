"""Integrals of lattice models."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime import as_integer, as_numbers
from .integrals import Integrals, trusted_integrals
from .tables import Tables, empty_table, pair_index


def hubbard(
    sites: int | tuple[int, ...],
    *,
    u: Any,
    t: Any = 1.0,
    periodic: bool | tuple[bool, ...] = False,
    bonds: Iterable[tuple[int, int]] | None = None,
    nelec: tuple[int, int] | None = None,
) -> Integrals:
    """Make the integrals of the Hubbard model, H = −Σ t (i†j + j†i) + Σ u n↑ n↓.

    The first sum runs over bonds (i, j) and spins, and the second over sites. The model is from
    Hubbard, Proc. R. Soc. A 276, 238 (1963).

    Parameters
    ----------
    sites
        The length of a chain, or the sides of a rectangle or box. Sites are numbered as the
        entries of an array of that shape.
    u
        The on-site repulsion: one number, or one for each site. Energies have its unit.
    t
        The hopping, in the unit of `u`: one number (by default 1) or, with `bonds`, one for each.
    periodic
        Whether opposite ends are joined: one flag, or one for each direction. By default the ends
        are open. A side of two sites keeps its single bond.
    bonds
        Pairs of sites, numbered from 0, which replace the nearest neighbours to give any graph.
    nelec
        The numbers of spin-up and of spin-down electrons.

    Returns
    -------
    Integrals
        The integrals, with one orbital for each site.

    Raises
    ------
    InputError
        If `u`, `t` or `periodic` does not match the lattice, or a bond is repeated or does not
        join two different sites.

    Examples
    --------
    >>> from gpuci import hubbard
    >>> hubbard(3, u=4.0, nelec=(2, 1)).h1.tolist()
    [[0.0, -1.0, 0.0], [-1.0, 0.0, -1.0], [0.0, -1.0, 0.0]]
    >>> hubbard((4, 4), u=4.0, periodic=True).norb
    16
    """
    sides = list(sites) if np.iterable(sites) else [sites]
    shape = tuple(as_integer(side, "a side in sites", minimum=1) for side in sides)
    if not shape:
        raise InputError("sites must be a length or a shape such as (4, 4), not empty")
    count = math.prod(shape)
    table = empty_table(count, True, float)
    wraps = _wrapped_directions(periodic, len(shape))
    if bonds is None and not isinstance(t, numbers.Number):
        raise InputError("t must be one number; to give one for each bond, list them in bonds")
    if bonds is not None and any(wraps):
        raise InputError("periodic has no meaning with bonds: list the closing bonds too")
    joined = _neighbours(shape, wraps) if bonds is None else _checked_bonds(bonds, count)

    h1 = np.zeros((count, count))
    h1[joined[:, 0], joined[:, 1]] = -_one_or_each(t, "t", (len(joined),), "bond")
    h1 = h1 + h1.T
    on_site = pair_index(count, True).diagonal()
    table[on_site, on_site] = _one_or_each(u, "u", shape, "site")
    return trusted_integrals(Tables((h1, h1), (table, table), table, True), core=0.0, nelec=nelec)


def _wrapped_directions(periodic: Any, directions: int) -> list[bool]:
    wraps = list(periodic) if np.iterable(periodic) else [periodic] * directions
    if len(wraps) != directions or not all(isinstance(x, bool | np.bool_) for x in wraps):
        raise InputError(f"periodic must be True, False or {directions} of those, not {periodic!r}")
    return wraps


def _neighbours(shape: tuple[int, ...], wraps: list[bool]) -> np.ndarray:
    grid, found = np.arange(np.prod(shape)).reshape(shape), []
    for axis, (side, wrap) in enumerate(zip(shape, wraps, strict=True)):
        left = np.arange(side if wrap and side > 2 else side - 1)
        found.append([grid.take(ends, axis).ravel() for ends in (left, (left + 1) % side)])
    return np.hstack(found).T


def _checked_bonds(bonds: Any, count: int) -> np.ndarray:
    try:
        pairs = [(i, j) for i, j in bonds]
    except (TypeError, ValueError):
        raise InputError("bonds must be pairs of sites, such as [(0, 1), (1, 2)]") from None
    seen = set()
    for pair in pairs:
        i, j = sorted(as_integer(site, "a site in bonds") for site in pair)
        if i == j or j >= count:
            raise InputError(f"the bond ({i}, {j}) must join two of the sites 0 to {count - 1}")
        if (i, j) in seen:
            raise InputError(f"the bond ({i}, {j}) is listed twice; give each in one direction")
        seen.add((i, j))
    return np.array(pairs, np.int64).reshape(-1, 2)


def _one_or_each(values: Any, name: str, shape: tuple[int, ...], noun: str) -> np.ndarray:
    array, count = as_numbers(values, name), math.prod(shape)
    if array.dtype.kind == "c" or array.shape not in ((), (count,), shape):
        raise InputError(
            f"{name} must be a real number, or {count} of them: one for each {noun}, "
            f"in a list or an array of shape {shape}"
        )
    return array.ravel()

"""The full-CI limit from results at several thresholds."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from ..errors import InputError, Message, Remedy
from .contestants import overlaps
from .result import Correction, Extrapolation
from .settings import SETTINGS
from .state import SectorStates

_NEGLIGIBLE = 1e-12  # A correction below this, in hartree, counts as zero.
_SOLVED = 1e-10  # The solver's default tolerance leaves about this error, in hartree.
_SAME_ENERGY = 1e-6  # Spaces with no correction must agree in energy to this, in hartree.


def extrapolate(points: Iterable[Correction]) -> Extrapolation:
    """Follow each root's total energy along a line to where the PT2 correction vanishes.

    The method is that of Holmes, Umrigar and Sharma, J. Chem. Phys. 147, 164111 (2017).
    The fit weights each point by 1/correction², so the largest spaces decide. The uncertainty
    covers the scatter and the bend of the points, their sampling errors, and what lies beyond
    second order. States are followed from space to space by their overlaps, and come in the order
    of the last point.

    Parameters
    ----------
    points
        The results of `pt2` for three or more spaces, such as the `stages` of `select`.

    Returns
    -------
    Extrapolation
        An estimate of each full-CI energy, with its uncertainty.

    Raises
    ------
    InputError
        If there are fewer than three different spaces.

    Warns
    -----
    UserWarning
        If a root's points are not yet on a line, or its state changes between them. The
        uncertainty is then larger.

    Examples
    --------
    >>> import gpuci
    >>> ints = gpuci.read_fcidump("examples/n2.fcidump")
    >>> stages = gpuci.select(ints, epsilon=[1e-2, 3e-3, 1e-3]).stages
    >>> limit = gpuci.extrapolate([gpuci.pt2(ints, stage) for stage in stages])
    >>> exact = gpuci.solve(gpuci.Hamiltonian(ints, gpuci.fci_space(ints.norb, ints.nelec)))
    >>> print(abs(limit.energies[0] - exact.energies[0]) < 1e-4)
    True
    """
    listed = list(points) if isinstance(points, Iterable) else []
    curves, is_steady = _followed(listed)
    if len(listed) < 3:
        template = "extrapolation needs PT2 results at three or more thresholds, not {}; {}"
        raise InputError(Message(template, len(listed), Remedy.MORE_STAGES))
    best = min(listed, key=lambda point: np.abs(point.corrections).sum())
    known = [point._bounds for point in listed if len(point._bounds) == len(is_steady)]
    bounds = np.min(known, axis=0) if known else np.inf
    is_checked = bounds - best.energies < SETTINGS.checked_part * np.abs(best.corrections)
    is_checked &= best.dimension < min(SETTINGS.checked_size)
    fits = [_limit(curves[:, n], x, is_checked[n], best) for n, x in enumerate(is_steady)]
    energies, errors, slopes, is_linear = np.array(fits).T
    # A limit above a variational energy is wrong by at least the difference.
    excess = np.maximum(energies - bounds, 0)
    is_linear *= excess <= 2 * errors + _SAME_ENERGY * best._unit
    errors = np.hypot(errors, excess)
    if roots := ", ".join(map(str, np.flatnonzero(is_linear == 0))):
        message = (
            f"the points of root {roots} are not yet on a line, so its error bar is wide; "
            "select larger spaces, or optimise the orbitals"
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    return Extrapolation(energies=energies, errors=errors, _slopes=slopes)


def as_curves(points: Iterable[Correction]) -> np.ndarray:
    """Return the corrections, total energies and errors, each as (roots, points)."""
    return _followed(list(points) if isinstance(points, Iterable) else [])[0]


def _followed(points: list[Correction]) -> tuple[np.ndarray, np.ndarray]:
    """Return `as_curves`, and whether each root is the same state at all points."""
    if not points or not all(isinstance(point, Correction) for point in points):
        raise InputError("pass a list of the results of gpuci.pt2")
    if len({len(point.corrections) for point in points}) > 1:
        raise InputError("the PT2 results have different numbers of roots")
    curves = np.array([[p.corrections, p.energies, p.errors] for p in points]).transpose(1, 2, 0)
    count, last = len(curves[0]), points[-1]
    is_steady = np.ones(count, bool)
    for n, point in enumerate(points[:-1]):
        # Determinants of other orbitals cannot be compared, so such roots go by their order.
        if point._states and last._states and point._states[2] == last._states[2]:
            spaces = [
                SectorStates(0, p._states[0], p.energies, p._states[1]) for p in (last, point)
            ]
            weights = np.abs(overlaps(spaces)[:count, count:]) ** 2
            if weights.max() > SETTINGS.new_state and count > 1:
                from scipy.optimize import linear_sum_assignment

                curves[:, :, n] = curves[:, linear_sum_assignment(-weights)[1], n]
            # The states of a degenerate level may mix freely.
            is_steady &= weights.sum(axis=1) > SETTINGS.steady_weight
    return curves, is_steady


def _limit(
    curve: np.ndarray, is_steady: bool, is_checked: bool, finest: Correction
) -> tuple[float, float, float, bool]:
    """Fit the total energies of one root of `as_curves` against its corrections.

    `is_checked` says that a larger space has nearly reached the best total energy variationally.
    Return the limit, its error, the slope, and whether the line can be trusted.
    """
    x, y, noise = curve
    best = np.abs(x).argmin()
    if len(exact := y[np.abs(x) < _NEGLIGIBLE * finest._unit]):
        if np.ptp(exact) > _SAME_ENERGY * finest._unit:
            raise InputError(
                "the PT2 correction vanishes in spaces of different energy, so it says nothing "
                "of the limit; lower the PT2 threshold, or select larger spaces"
            )
        return y[best], max(noise[best], _SOLVED * finest._unit), 0.0, True
    # Thresholds that selected the same space are one point.
    distinct = np.unique(np.round(x / x[best], 4), return_index=True)[1]
    if len(distinct) < 3:
        raise InputError(
            "extrapolation needs three different spaces, but these thresholds gave "
            f"{len(distinct)}; spread them further apart"
        )
    origin, unit = y[best], x[best]
    x, y, noise = x[distinct] / unit, y[distinct] - origin, noise[distinct]
    # Row k of each map turns the energies into the coefficient of x^k.
    line, parabola = (
        np.linalg.pinv(np.vander(x, terms, increasing=True) / x[:, None]) / x for terms in (2, 3)
    )
    limit, slope = line @ y
    misfit = np.linalg.norm((y - limit - slope * x) / x) / np.sqrt(len(x) - 2)
    scatter, sampling = misfit * np.linalg.norm(line[0] * x), np.linalg.norm(line[0] * noise)
    bend, size = abs(parabola[0] @ y - limit), abs(unit)
    # A coupling just below ε may lead to a low state that PT2, with its diagonal gaps, hardly sees.
    gap = SETTINGS.hidden_gap * finest._unit
    hidden = np.clip(finest._epsilon / gap, SETTINGS.least_hidden, 1)
    if is_checked:  # That space would have shown most of such a state.
        hidden *= SETTINGS.checked_part
    if finest._has_impure_spin:  # The root then mixes states that ε is too large to separate.
        hidden = 1
    parts = [
        SETTINGS.scatter_factor * scatter,
        sampling,
        max(bend, SETTINGS.extrapolated_part * abs(limit)),
        SETTINGS.higher_orders[finest._has_close_state] * size,
        hidden * finest._epsilon,
        0 if is_steady else SETTINGS.changed_state_part * np.ptp(y),
    ]
    # On a steep line PT2 finds only a small part of what is missing.
    is_bent = max(scatter, bend) > SETTINGS.largest_bend * size + 3 * sampling
    is_linear = is_steady and not is_bent and abs(slope) <= SETTINGS.steepest_line * size
    return origin + limit, math.hypot(*parts), slope / unit, is_linear

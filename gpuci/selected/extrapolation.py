"""The full-CI limit from results at several thresholds."""

from collections.abc import Iterable

import numpy as np

from ..errors import InputError, Message, Remedy
from .result import Correction, Extrapolation

_NEGLIGIBLE = 1e-12  # A correction below this, in hartree, counts as zero.
_SAME_ENERGY = 1e-6  # Spaces with no correction must agree in energy to this, in hartree.


def extrapolate(points: Iterable[Correction]) -> Extrapolation:
    """Follow each root's total energy along a line to where the PT2 correction vanishes.

    The method is that of Holmes, Umrigar and Sharma, J. Chem. Phys. 147, 164111 (2017).
    The fit weights each point by 1/correction², so the largest spaces decide. The uncertainty
    adds, in quadrature, the fit's standard error, the sampling errors, and the larger of two
    measures of curvature: the shift that a parabola gives, and half of the distance from the
    best point.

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
    x, y, noise = as_curves(points)
    if len(x.T) < 3:
        template = "extrapolation needs PT2 results at three or more thresholds, not {}; {}"
        raise InputError(Message(template, len(x.T), Remedy.MORE_STAGES))
    energies, errors, slopes = np.array([_limit(*root) for root in zip(x, y, noise, strict=True)]).T
    return Extrapolation(energies=energies, errors=errors, _slopes=slopes)


def as_curves(points: Iterable[Correction]) -> np.ndarray:
    """Return the corrections, total energies and errors, each as (roots, points)."""
    listed = list(points) if isinstance(points, Iterable) else []
    if not listed or not all(isinstance(point, Correction) for point in listed):
        raise InputError("pass a list of the results of gpuci.pt2")
    if len({len(point.corrections) for point in listed}) > 1:
        raise InputError("the PT2 results have different numbers of roots")
    return np.array([[p.corrections, p.energies, p.errors] for p in listed]).transpose(1, 2, 0)


def _limit(x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> tuple[float, float, float]:
    """Fit total energies y against corrections x; return the limit, its error and the slope."""
    best = np.abs(x).argmin()
    if len(exact := y[np.abs(x) < _NEGLIGIBLE]):
        if np.ptp(exact) > _SAME_ENERGY:
            raise InputError(
                "the PT2 correction vanishes in spaces of different energy, so it says nothing "
                "of the limit; lower the PT2 threshold, or select larger spaces"
            )
        return y[best], noise[best], 0.0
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
    parts = [
        misfit * np.linalg.norm(line[0] * x),
        np.linalg.norm(line[0] * noise),
        max(abs(parabola[0] @ y - limit), abs(limit) / 2),
    ]
    return origin + limit, float(np.linalg.norm(parts)), slope / unit

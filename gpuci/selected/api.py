"""`select`: the checks of a caller's options, and the loop over rounds."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..backends import select_backend, work
from ..checkpoint.store import Keeper, open_store
from ..determinants import Determinants
from ..errors import InputError
from ..hamiltonian.pairs import check_compatible
from ..integrals import Integrals
from ..integrals.irreps import IRREP_BITS, irrep_readings
from ..integrals.reference import lowest_determinant
from ..runtime import progress
from ..runtime.checks import as_flag, as_instance, as_integer, as_real
from ..runtime.communicator import SERIAL
from ..runtime.memory import cap_needed
from ..solver import ConvergenceWarning
from ..solver.request import DEFAULT_TOLERANCE
from .plan import Plan, State
from .result import Round, SelectedResult
from .resuming import identify_selection, note_state, recall_state
from .room import make_heat_bath
from .rounds import advance
from .seeds import first_state
from .sources import as_wavefunction

_SYMMETRY_NOISE = 1e-9  # Smaller integrals do not join two sectors.


def select(
    ints: Integrals,
    *,
    epsilon: float | Sequence[float] = 1e-4,
    nroots: int = 1,
    start: Any = None,
    max_determinants: int | None = None,
    spin_complete: bool = False,
    spin: float | None = None,
    irrep: int | None = None,
    search: bool = True,
    tol: float = DEFAULT_TOLERANCE,
    max_memory: float | None = None,
    callback: Callable[[Round], object] | None = None,
    checkpoint: Keeper | None = None,
    backend: str = "auto",
) -> SelectedResult:
    """Heat-bath CI: add each determinant a with some |⟨a|H|i⟩cᵢ| > epsilon, solve, and repeat.

    Parameters
    ----------
    ints
        The integrals.
    epsilon
        The threshold, or a falling sequence of them; `.stages` has a result for each.
    nroots
        The number of states. A determinant that any of them selects is added.
    start
        Determinants to begin with and keep, or an earlier result or wave function, whose
        vectors are then the first guess. By default, the lowest determinant.
    max_determinants
        Stop at this size, having added the most important determinants.
    spin_complete
        Add each determinant's spin partners, which gives pure spin states.
    spin
        Only states of this total spin S. It implies `spin_complete`.
    irrep
        Only states of this irrep, numbered as in the integrals' `orbsym`.
    search
        Look for lower states of other symmetry or spin. False follows those of `start`.
    tol
        The largest residual norm of the final states.
    max_memory
        Bytes that a round may allocate. By default, most of what is available.
    callback
        Called after each round with its `.epsilon`, `.dimension` and `.energies`.
    checkpoint
        A `gpuci.Checkpoint`, to save the work in and to resume from.
    backend
        "auto", "cuda", "native" or "numpy".

    Raises
    ------
    TooLargeError
        From an early round, if a forecast shows that the last will not fit.

    Warns
    -----
    ConvergenceWarning
        If a root did not converge. The result is still returned.
    """
    as_instance(ints, Integrals, "ints")
    schedule, nroots = _as_schedule(epsilon), as_integer(nroots, "nroots", minimum=1)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {type(callback).__name__}")
    if as_real(tol, "tol") <= 0:
        raise InputError(f"tol must be positive, not {tol}")
    dets, guess = _as_start(ints, start)
    dimension = math.prod(math.comb(ints.norb, count) for count in dets.nelec)
    if nroots > dimension:
        raise InputError(f"nroots={nroots} is above the dimension of the full space, {dimension}")
    spin_complete = as_flag(spin_complete, "spin_complete") or spin is not None
    if spin_complete and ints.kind == "spinor":
        raise InputError("spinors have no spin partners; drop spin and spin_complete")
    kept = dets[:0] if start is None else dets.spin_complete() if spin_complete else dets
    cap = math.inf
    if max_determinants is not None:
        cap = as_integer(max_determinants, "max_determinants", minimum=max(nroots, len(kept)))
    # The size that a threshold leads to is unknown, but it is seldom below this.
    size = min(dimension, cap, 10 / max(schedule[-1], 1e-9))
    engine = select_backend(backend, partial(work.selecting, size))
    parities, wanted = _symmetry(ints, irrep)
    plan = Plan(
        ints=ints,
        schedule=schedule,
        nroots=nroots,
        kept=kept,
        cap=cap,
        dimension=dimension,
        spin_complete=spin_complete,
        spin=None if spin is None else _as_spin(ints, dets.nelec, spin),
        irrep=wanted,
        search=as_flag(search, "search"),
        tol=float(tol),
        max_memory=None if max_memory is None else as_real(max_memory, "max_memory", minimum=0),
        parities=parities,
        backend=engine.name,
        heat_bath=make_heat_bath(engine, ints.tables, dets.nelec),
        baseline=cap_needed(0),
    )
    identify = partial(identify_selection, plan, dets, guess, irrep)
    with open_store(checkpoint, identify, SERIAL) as store:
        plan = replace(plan, store=store)
        if not (begun := recall_state(plan, dets.nelec)):
            note_state(*(begun := first_state(plan, dets, guess)))
        result = run(*begun, callback)
    if not result.converged.all():
        message = (
            f"{np.count_nonzero(~result.converged)} of {nroots} roots did not converge: the "
            f"largest residual is {result.residuals.max():.1e}; raise tol, or pass this as start"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def run(plan: Plan, state: State, callback: Callable[[Round], object] | None) -> SelectedResult:
    """Make the rounds that are left."""
    report = progress.reporter("selecting determinants")
    while not state.finished:
        # The work of a round grows about as 1/threshold.
        report(min(0.9, plan.schedule[-1] / (2 * state.threshold or 1)))
        before, state = state, advance(plan, state)
        note_state(plan, state)
        if callback and state.branches != before.branches:
            energies = np.sort(np.concatenate([branch.energies for branch in state.branches]))
            size = sum(len(branch.determinants) for branch in state.branches)
            callback(
                Round(epsilon=state.threshold, dimension=size, energies=energies[: plan.nroots])
            )
    report(1.0)
    return state.stages[-1]


def _as_schedule(epsilon: Any) -> tuple[float, ...]:
    values = list(epsilon) if np.iterable(epsilon) and not isinstance(epsilon, str) else [epsilon]
    schedule = tuple(as_real(value, "epsilon", minimum=0) for value in values)
    if not schedule or any(later > earlier for earlier, later in pairwise(schedule)):
        raise InputError(f"epsilon must be a threshold or a falling sequence of them, not {values}")
    return schedule


def _as_spin(ints: Integrals, nelec: tuple[int, int], spin: Any) -> float:
    spin = as_real(spin, "spin", minimum=0)
    if ints.kind != "restricted":
        raise InputError("in a selected space, only restricted integrals give states of pure spin")
    most = min(sum(nelec), 2 * ints.norb - sum(nelec))
    possible = [twice / 2 for twice in range(abs(nelec[0] - nelec[1]), most + 1, 2)]
    if spin not in possible:
        raise InputError(
            f"spin={spin:g} is impossible with nelec={nelec}: S can be "
            f"{', '.join(f'{s:g}' for s in possible)} (spin is S, not 2S or the multiplicity)"
        )
    return spin


def _symmetry(ints: Integrals, irrep: Any) -> tuple[np.ndarray, int]:
    """The `parities` and `irrep` of a plan."""
    noise = _SYMMETRY_NOISE * min(1.0, np.abs(ints.tables.h1).max())
    parities = ints.tables.conserved_parities(noise) << np.uint64(IRREP_BITS)
    if irrep is None:
        return parities, 0
    for labels, wanted in irrep_readings(ints, as_integer(irrep, "irrep", minimum=-(2**62))):
        products = {0}
        for label in set(labels.tolist()):
            products |= {label ^ product for product in products}
        if wanted in products:
            return parities | labels, wanted
    raise InputError(
        f"no determinant has irrep={irrep}; the orbitals have the labels "
        f"{sorted(set(ints.orbsym or ()))}"
    )


def _as_start(ints: Integrals, start: Any) -> tuple[Determinants, np.ndarray | None]:
    if start is None:
        return lowest_determinant(ints), None
    dets, guess = (
        (start, None) if isinstance(start, Determinants) else as_wavefunction(start, "start")
    )
    if not len(dets):
        raise InputError("start has no determinants; leave it out to begin from the lowest one")
    check_compatible(ints, dets, "start")
    return dets, guess

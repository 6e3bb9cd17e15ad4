"""The state of a selection as entries of a store, and back.

A round that was broken off is made again, except for its larger solves that had ended. Only the
very last solves go on from a step: the vectors of the others select determinants, and the least
change in them would give another space and another energy.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..checkpoint.fingerprint import JobFingerprint, digest, identify, space_digest, vector_digest
from ..checkpoint.store import CheckpointSlot, Entry
from ..determinants import Determinants, trusted_list
from ..solver import Request
from .plan import Branch, Plan, State
from .result import SelectedResult

_NAME = "selection"
_SHORT = 2000  # Solves of up to this many determinants take less time than saving their steps.


def identify_selection(
    plan: Plan, start: Determinants, guess: np.ndarray | None, irrep: int | None
) -> JobFingerprint:
    followed = None if plan.search or guess is None else vector_digest(guess)
    options = {
        "epsilon": list(plan.schedule),
        "nroots": plan.nroots,
        "max_determinants": None if plan.cap == np.inf else plan.cap,
        "spin_complete": plan.spin_complete,
        "spin": plan.spin,
        "irrep": None if irrep is None else int(irrep),
        "search": plan.search,
        "states": followed,
        "tol": plan.tol,
        "start": "given" if len(plan.kept) else None,
    }
    return identify("select", plan.ints, start, options)


def page_for(plan: Plan, dets: Determinants, request: Request) -> CheckpointSlot | None:
    """Where a solve of this round keeps its state."""
    if plan.store is None or len(dets) <= _SHORT:
        return None
    asked = f"{space_digest(dets)} {request.nroots} {request.tol:.6e} {bool(request.search)}"
    state = plan.store.latest_metadata(_NAME)
    in_last_stage = state is not None and len(state["stages"]) == len(plan.schedule) - 1
    ends_stage = request.measure_spin  # No other solve needs the spin.
    return CheckpointSlot(
        plan.store, f"solve-{digest(asked)}", stepwise=in_last_stage and ends_stage
    )


def note_state(plan: Plan, state: State) -> None:
    if plan.store is None:
        return
    arrays = {"parities": plan.parities}
    branches = () if state.finished else state.branches
    for n, branch in enumerate(branches):
        arrays |= _stored_states(f"branch{n}.", branch)
    for n, stage in enumerate(state.stages):
        arrays |= _stored_states(f"stage{n}.", stage)
        arrays[f"stage{n}.spin_square"] = stage.spin_square
        arrays[f"stage{n}.residuals"] = stage.residuals
        arrays[f"stage{n}.converged"] = stage.converged
    metadata = {
        "threshold": float(state.threshold),
        "judged_size": state.judged_size,
        "decided": bool(state.decided),
        "finished": bool(state.finished),
        "branches": [{"label": int(branch.label)} for branch in branches],
        "stages": [
            {
                "iterations": int(stage.iterations),
                "backend": stage.backend,
                "notes": stage.notes,
                "epsilon": float(stage.epsilon),
            }
            for stage in state.stages
        ],
    }
    plan.store.put(_NAME, Entry(metadata, arrays, replaces_all=True, is_urgent=state.finished))


def recall_state(plan: Plan, nelec: tuple[int, int]) -> tuple[Plan, State] | None:
    """What `first_state` and the rounds of an earlier run came to, if there was one."""
    if plan.store is None or plan.store.metadata(_NAME) is None:
        return None
    with plan.store.reading():
        entry = plan.store.get(_NAME)
        metadata, arrays = entry.metadata, entry.arrays

        def states(prefix: str) -> dict[str, Any]:
            strings = arrays[f"{prefix}alpha"], arrays[f"{prefix}beta"]
            return {
                "determinants": trusted_list(*strings, plan.ints.norb, nelec),
                "energies": arrays[f"{prefix}energies"],
                "vectors": arrays[f"{prefix}vectors"],
            }

        branches = tuple(
            Branch(label=branch["label"], **states(f"branch{n}."))
            for n, branch in enumerate(metadata["branches"])
        )
        stages: tuple[SelectedResult, ...] = ()
        for n, stage in enumerate(metadata["stages"]):
            result = SelectedResult(
                **states(f"stage{n}."),
                spin_square=arrays[f"stage{n}.spin_square"],
                residuals=arrays[f"stage{n}.residuals"],
                converged=arrays[f"stage{n}.converged"],
                iterations=stage["iterations"],
                backend=stage["backend"],
                notes=tuple(stage["notes"]),
                epsilon=stage["epsilon"],
                _earlier=stages,
            )
            stages += (result,)
        state = State(
            branches=branches,
            threshold=metadata["threshold"],
            stages=stages,
            judged_size=metadata["judged_size"],
            decided=metadata["decided"],
            finished=metadata["finished"],
        )
        return replace(plan, parities=arrays["parities"]), state


def _stored_states(prefix: str, states: Branch | SelectedResult) -> dict[str, np.ndarray]:
    """The keys are the stored format, so they are written out and not taken from field names."""
    return {
        f"{prefix}alpha": states.determinants.alpha,
        f"{prefix}beta": states.determinants.beta,
        f"{prefix}energies": states.energies,
        f"{prefix}vectors": states.vectors,
    }

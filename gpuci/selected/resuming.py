"""The state of a selection as entries of a journal, and back.

A round that was broken off is made again, except for its larger solves that had ended. Only the
very last solves go on from a step: the vectors of the others select determinants, and the least
change in them would give another space and another energy.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..determinants import Determinants, trusted_list
from ..identity import Identity, digest, identify, space_digest, vector_digest
from ..journal import Entry, Page
from ..solver import Request
from .plan import Branch, Plan, State
from .result import SelectedResult

_NAME = "selection"
_SHORT = 2000  # Solves of up to this many determinants take less time than saving their steps.


def identify_selection(
    plan: Plan, start: Determinants, guess: np.ndarray | None, irrep: int | None
) -> Identity:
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


def page_for(plan: Plan, dets: Determinants, request: Request) -> Page | None:
    """Where a solve of this round keeps its state."""
    if plan.journal is None or len(dets) <= _SHORT:
        return None
    asked = f"{space_digest(dets)} {request.nroots} {request.tol:.6e} {bool(request.search)}"
    state = plan.journal.latest_facts(_NAME)
    in_last_stage = state is not None and len(state["stages"]) == len(plan.schedule) - 1
    ends_stage = request.measure_spin  # No other solve needs the spin.
    return Page(plan.journal, f"solve-{digest(asked)}", stepwise=in_last_stage and ends_stage)


def note_state(plan: Plan, state: State) -> None:
    if plan.journal is None:
        return
    arrays = {"parities": plan.parities}
    facts = _flatten(state, "", arrays, without=("branches", "stages"))
    facts["branches"] = [
        _flatten(branch, f"branch{n}.", arrays)
        for n, branch in enumerate(() if state.finished else state.branches)
    ]
    facts["stages"] = [
        _flatten(stage, f"stage{n}.", arrays, without=("_earlier",))
        for n, stage in enumerate(state.stages)
    ]
    plan.journal.note(_NAME, Entry(facts, arrays), alone=True, now=state.finished)


def recall_state(plan: Plan, nelec: tuple[int, int]) -> tuple[Plan, State] | None:
    """What `first_state` and the rounds of an earlier run came to, if there was one."""
    if plan.journal is None or plan.journal.facts(_NAME) is None:
        return None
    with plan.journal.reading():
        entry = plan.journal.recall(_NAME)

        def gathered(facts: dict[str, Any], prefix: str) -> dict[str, Any]:
            own = {
                k.removeprefix(prefix): x for k, x in entry.arrays.items() if k.startswith(prefix)
            }
            dets = trusted_list(own.pop("alpha"), own.pop("beta"), plan.ints.norb, nelec)
            return facts | own | {"determinants": dets}

        branches = [
            Branch(**gathered(facts, f"branch{n}."))
            for n, facts in enumerate(entry.facts["branches"])
        ]
        stages: tuple[SelectedResult, ...] = ()
        for n, facts in enumerate(entry.facts["stages"]):
            stage = gathered(facts | {"notes": tuple(facts["notes"])}, f"stage{n}.")
            stages += (SelectedResult(**stage, _earlier=stages),)
        scalars = {k: x for k, x in entry.facts.items() if k not in ("branches", "stages")}
        state = State(branches=tuple(branches), stages=stages, **scalars)
        return replace(plan, parities=entry.arrays["parities"]), state


def _flatten(
    record: Any, prefix: str, arrays: dict[str, np.ndarray], without: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The plain fields of a dataclass. Its arrays and determinants are added to `arrays`."""
    facts = {}
    for name in (field.name for field in fields(record) if field.name not in without):
        value = getattr(record, name)
        if isinstance(value, Determinants):
            arrays |= {f"{prefix}alpha": value.alpha, f"{prefix}beta": value.beta}
        elif isinstance(value, np.ndarray):
            arrays[prefix + name] = value
        else:
            facts[name] = value.item() if isinstance(value, np.generic) else value
    return facts

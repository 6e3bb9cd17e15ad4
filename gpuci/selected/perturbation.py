"""`pt2`: the checks of a caller's options, and the loop over roots."""

import math
import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ..backends import select_backend, work
from ..checkpoint.store import Keeper, open_store
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..hamiltonian.pairs import check_compatible, matrix_elements
from ..integrals import Integrals
from ..runtime import progress
from ..runtime.checks import as_instance, as_integer, as_real
from ..runtime.communicator import SERIAL
from ..solver import Result
from .result import Correction, SelectedResult
from .room import make_heat_bath, workspace
from .saved_sums import SavedSums, identify_correction
from .sources import as_wavefunction
from .sums import Perturbed

_EPSILON = 1e-7
_COARSE = 1 / 3  # Of the selection's threshold, above which all terms are in the space already.


def pt2(
    ints: Integrals,
    result: Any,
    *,
    epsilon: float = _EPSILON,
    target_error: float | None = None,
    seed: int = 0,
    max_memory: float | None = None,
    checkpoint: Keeper | None = None,
    backend: str = "auto",
) -> Correction:
    """Σₐ |Σᵢ ⟨a|H|i⟩cᵢ|² / (E − ⟨a|H|a⟩) over the determinants a outside each state's space.

    Parameters
    ----------
    ints
        The integrals.
    result
        From `select`, `solve` or `read_wavefunction`.
    epsilon
        Only terms with |⟨a|H|i⟩cᵢ| above this count.
    target_error
        Sum the large terms and sample the rest, to at most this standard error.
        Without it, or where sampling would save nothing, every term is summed.
    seed
        Of the sampling.
    max_memory
        Bytes to use. Less takes longer and gives the same result. By default, half
        of what is available.
    checkpoint
        A `gpuci.Checkpoint`, to save the work in and to resume from.
    backend
        "auto", "cuda", "native" or "numpy".

    Warns
    -----
    UserWarning
        If `epsilon` is too close to the threshold that selected the space.
    """
    as_instance(ints, Integrals, "ints")
    dets, vectors = as_wavefunction(result, "result")
    check_compatible(ints, dets, "result.determinants")
    epsilon, seed = as_real(epsilon, "epsilon", minimum=0), as_integer(seed, "seed")
    if target_error is not None and as_real(target_error, "target_error") <= 0:
        raise InputError(f"target_error must be positive, not {target_error}; None sums exactly")
    if isinstance(result, SelectedResult) and epsilon > max(_COARSE * result.epsilon, _EPSILON):
        message = (
            f"the PT2 threshold, {epsilon:g}, is not well below that of the selection, "
            f"{result.epsilon:g}, so much of the correction is left out and an extrapolation "
            "from it is wrong; make it at least 100 times smaller than the selection's"
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    engine = select_backend(backend, partial(work.perturbing, dets, len(vectors)))
    if max_memory is not None:
        max_memory = as_real(max_memory, "max_memory", minimum=0)
    heat_bath = make_heat_bath(engine, ints.tables, dets.nelec)
    memory = workspace(dets, max_memory, "PT2", share=0.5)
    if isinstance(result, Result) and _solves(ints, result, engine.name):
        energies = np.array(result.energies, float)
    else:
        images = Hamiltonian(ints, dets, backend=engine.name) @ vectors.T
        energies = np.vecdot(vectors, images.T).real
    accuracy = _Accuracy(epsilon, None if target_error is None else float(target_error), seed)
    options = {"epsilon": epsilon, "target_error": accuracy.target_error, "seed": seed}
    identify = cache(partial(identify_correction, ints, dets, vectors, options))
    with open_store(checkpoint, identify, SERIAL) as store:
        saved = SavedSums(heat_bath, store, identify()) if store else None
        states = [
            Perturbed(
                saved or heat_bath, dets, vector, energy - ints.core, ints.tables.dtype, memory
            )
            for vector, energy in zip(vectors, energies, strict=True)
        ]
        corrections, errors = _corrections(states, accuracy)
        if saved:
            saved.finish()
    return Correction(
        variational=energies, corrections=corrections, errors=errors, dimension=len(dets)
    )


@dataclass(frozen=True)
class _Accuracy:
    epsilon: float
    target_error: float | None
    seed: int


def _corrections(states: list[Perturbed], accuracy: _Accuracy) -> np.ndarray:
    """The correction of each state, and its error."""
    corrections, errors = both = np.zeros((2, len(states)))
    epsilon, target_error = accuracy.epsilon, accuracy.target_error
    report = progress.reporter("PT2") if len(states) > 1 else lambda fraction: None
    for root, state in enumerate(states):
        report(root / len(states))
        if target_error is None:
            corrections[root] = state.exact(epsilon)
        else:
            rng = np.random.default_rng([accuracy.seed, root])
            corrections[root], errors[root] = state.sampled(epsilon, target_error, rng)
        if not math.isfinite(corrections[root]):
            raise InputError(
                f"PT2 diverges for root {root}: it couples to a determinant of its own energy "
                "outside the space; select with a smaller epsilon"
            )
    report(1.0)
    return both


def _solves(ints: Integrals, result: Result, backend: str) -> bool:
    """Whether Hc = Ec holds at each largest coefficient, as it would not for other integrals."""
    dets = result.determinants
    for energy, vector, residual in zip(
        result.energies, result.vectors, result.residuals, strict=True
    ):
        row = int(np.abs(vector).argmax())
        image = matrix_elements(ints, dets[row], dets, backend=backend)[0] @ vector
        if not abs(image - energy * vector[row]) <= min(residual, 1e-7) + 1e-9:
            return False
    return True

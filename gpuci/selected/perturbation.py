"""The Epstein–Nesbet correction, summed in full or sampled."""

import math
import warnings
from dataclasses import asdict, dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from .. import progress
from ..backends import select_backend
from ..backends.protocol import Explorer, Sources
from ..checks import as_instance, as_integer, as_real
from ..determinants import Determinants
from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..integrals import Integrals
from ..journal import Keeper, open_journal
from ..pairs import check_compatible, matrix_elements
from ..solver import Result
from ..team import ALONE
from .result import Correction, SelectedResult
from .saved_sums import SavedSums, identify_correction
from .sources import as_wavefunction, screened, take, workspace

_EPSILON = 1e-7
_COARSE = 1 / 3  # Of the selection's threshold, above which all terms are in the space already.
_PILOT_BATCHES, _BATCHES = 8, 16
_LEAST_SAMPLE, _PILOT_SHARE = 40, 1 / 512
_LONGEST_STEP = 8
_AIM = 0.6  # Of the target error, so that a second attempt, which would bias the bar, is rare.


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

    Args:
        ints: The integrals.
        result: From `select`, `solve` or `read_wavefunction`.
        epsilon: Only terms with |⟨a|H|i⟩cᵢ| above this count.
        target_error: Sum the large terms and sample the rest, to at most this standard error.
            Without it, or where sampling would save nothing, every term is summed.
        seed: Of the sampling.
        max_memory: Bytes to use. Less takes longer and gives the same result. By default, half
            of what is available.
        checkpoint: A `gpuci.Checkpoint`, to save the work in and to resume from.
        backend: "auto", "cuda", "native" or "numpy".

    Warns:
        UserWarning: If `epsilon` is too close to the threshold that selected the space.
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
    engine = select_backend(backend, len(dets))
    if max_memory is not None:
        max_memory = as_real(max_memory, "max_memory", minimum=0)
    memory = workspace(dets, max_memory, "PT2")
    if isinstance(result, Result) and _solves(ints, result, engine.name):
        energies = np.array(result.energies, float)
    else:
        images = Hamiltonian(ints, dets, backend=engine.name) @ vectors.T
        energies = np.vecdot(vectors, images.T).real
    accuracy = _Accuracy(epsilon, None if target_error is None else float(target_error), seed)
    identify = cache(partial(identify_correction, ints, dets, vectors, asdict(accuracy)))
    explorer = engine.explorer(ints.tables, dets.nelec)
    with open_journal(checkpoint, identify, ALONE) as journal:
        saved = SavedSums(explorer, journal, identify()) if journal else None
        states = [
            Perturbed(
                saved or explorer, dets, vector, energy - ints.core, ints.tables.dtype, memory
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


def _corrections(states: list["Perturbed"], accuracy: _Accuracy) -> np.ndarray:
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


@dataclass(frozen=True, eq=False)
class Perturbed:
    """One state, with its energy without the core, and the sums that correct it."""

    explorer: Explorer
    space: Determinants
    vector: np.ndarray
    energy: float
    dtype: np.dtype
    memory: int

    def exact(self, epsilon: float) -> float:
        return self._sum(screened(self.space, self.vector, epsilon), coherent=True)

    def sampled(
        self, epsilon: float, target: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """(the correction, its standard error).

        A pilot sets the size of the batches and is then discarded: stopping as soon as the
        scatter looks small would give bars that are too short.
        """
        sizes = np.abs(self.vector)
        sizes = np.sort(sizes[sizes > 1e-12])
        split = 0.1 * float(sizes[len(sizes) // 2])
        size, batches = max(_LEAST_SAMPLE, _PILOT_SHARE * len(sizes)), _PILOT_BATCHES
        while split > epsilon and 2 * size * _BATCHES < len(sizes):
            chances = np.minimum(1, np.abs(self.vector) * _scale_for_sample(sizes, size))
            report, values = progress.reporter("sampling PT2"), []
            for batch in range(batches):
                report(batch / batches)
                rows = np.flatnonzero(rng.random(len(chances)) < chances)
                fine, coarse = (self._estimate(rows, chances[rows], x) for x in (epsilon, split))
                values.append(fine - coarse)
            report(1.0)
            if not np.isfinite(values).all():
                return math.inf, 0.0
            # With ddof=3 this is the width of Student's distribution, not just of the sample.
            error = float(np.std(values, ddof=3)) / math.sqrt(_BATCHES)
            if batches == _BATCHES and error <= target:
                return self.exact(split) + float(np.mean(values)), error
            # The scatter falls about as 1/size. A long step is checked by another pilot.
            growth = min(max(1, error / (_AIM * target)), _LONGEST_STEP)
            size, batches = size * growth, _PILOT_BATCHES if growth == _LONGEST_STEP else _BATCHES
        return self.exact(epsilon), 0.0

    def _estimate(self, rows: np.ndarray, chances: np.ndarray, epsilon: float) -> float:
        """Without bias, from determinants that were drawn independently with these chances.

        Weights 1/π are right for products of two different terms. A term's own square needs
        1/π too and gets 1/π², so the excess is taken off.
        """
        dets, vector = take(self.space, rows), self.vector[rows]
        cutoffs, weighted = epsilon / np.abs(vector), vector / chances
        unsure = np.flatnonzero(chances < 1)
        excess = Sources(
            take(dets, unsure), (weighted * np.sqrt(1 - chances))[unsure], cutoffs[unsure]
        )
        return self._sum(Sources(dets, weighted, cutoffs), True) - self._sum(excess, False)

    def _sum(self, sources: Sources, coherent: bool) -> float:
        if not len(sources.cutoffs):
            return 0.0
        parts = [sources.amplitudes]
        if parts[0].dtype.kind == "c" and self.dtype.kind != "c":
            parts = [parts[0].real, parts[0].imag]
        return sum(
            self.explorer.second_order(
                self.space,
                Sources(
                    sources.determinants, np.ascontiguousarray(part, self.dtype), sources.cutoffs
                ),
                self.energy,
                self.memory,
                coherent,
            )
            for part in parts
        )


def _scale_for_sample(ascending: np.ndarray, size: float) -> float:
    """λ such that Σ min(1, λ|c|) = size."""
    certain = np.arange(len(ascending))[::-1]
    return float(((size - certain) / np.cumsum(ascending)).max())

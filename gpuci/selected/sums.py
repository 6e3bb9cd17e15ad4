"""The second-order sum of one state, in full or sampled."""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.heat_bath import HeatBath, Sources
from ..determinants import Determinants
from ..runtime import progress
from .sources import screened, take

_PILOT_BATCHES, _BATCHES = 8, 16
_LEAST_SAMPLE, _PILOT_SHARE = 40, 1 / 512
_LONGEST_STEP = 8
_AIM = 0.6  # Of the target error, so that a second attempt, which would bias the bar, is rare.


@dataclass(frozen=True, eq=False)
class Perturbed:
    """One state, with its energy without the core, and the sums that correct it."""

    heat_bath: HeatBath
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
            self.heat_bath.second_order(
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

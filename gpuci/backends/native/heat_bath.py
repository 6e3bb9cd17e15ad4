"""Heat-bath screening through the compiled kernels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...determinants import Determinants
from ...integrals import Tables
from ...runtime import progress
from ..heat_bath import Candidates, Sources, sorted_moves
from .module import compiled


class NativeHeatBath:
    def __init__(self, tables: Tables, nelec: tuple[int, int]) -> None:
        self._tables, self._moves = tables, sorted_moves(tables, nelec)
        self._energies = [np.ascontiguousarray(x.real) for x in tables.occupation_energies()]

    def candidates(self, space: Determinants, sources: Sources, memory: int) -> Candidates:
        words = space.alpha.shape[1]

        def allocate(count: int) -> Candidates:
            alpha, beta = np.empty((2, count, words), np.uint64)
            return alpha, beta, np.empty(count)

        # A candidate is held in a growing array of padded strings, and then in the result.
        most = memory // 2 // (3 * (24 if words == 1 else 104))
        run = self._exploration(space, sources, memory // 2)
        return run.candidates(most, allocate, _by_pass("selecting"))

    def second_order(
        self, space: Determinants, sources: Sources, energy: float, memory: int, coherent: bool
    ) -> float:
        return self.rest_of_second_order((space, sources, energy, memory, coherent), 0, None)

    def rest_of_second_order(
        self,
        arguments: tuple[Determinants, Sources, float, int, bool],
        first: int,
        reached: Callable[[int, float], object] | None,
    ) -> float:
        """The sum from place `first` on. On the way, `reached` gets a place and the sum up to it.

        Places depend on neither the memory nor the threads.
        """
        space, sources, energy, memory, coherent = arguments
        run, report = self._exploration(space, sources, memory), _by_pass("summing PT2")
        return run.second_order(*self._energies, energy, coherent, report, first, reached)

    def _exploration(self, space: Determinants, sources: Sources, memory: int) -> Any:
        return compiled().Exploration(self._tables, self._moves, space, sources, memory)


def _by_pass(stage: str) -> Callable[[int, int], Callable[[float], None]]:
    report = progress.reporter(stage)
    return lambda index, passes: lambda fraction: report((index + fraction) / passes)

"""CI vectors together with the determinants that they are written in."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime import as_instance, as_numbers
from .sets import Determinants, ProductSpace, trusted_list


@dataclass(frozen=True, eq=False)
class CIVector:
    """A checked, contiguous (N,) host vector over `dets`."""

    dets: Determinants
    vector: np.ndarray

    @cached_property
    def norm(self) -> float:
        """Of a real vector; infinite or zero if its square is out of range."""
        # BLAS would wake its threads, which then spin against the kernels'.
        return math.sqrt(np.einsum("i,i->", self.vector, self.vector))

    def factors(self) -> tuple[Determinants, Determinants, np.ndarray]:
        """For a product space: each string set as a list without β electrons, and C[α, β]."""
        dets = self.dets
        assert isinstance(dets, ProductSpace)
        spins = zip((dets.alpha_strings, dets.beta_strings), dets.nelec, strict=True)
        alpha, beta = (trusted_list(s, np.zeros_like(s), dets.norb, (n, 0)) for s, n in spins)
        return alpha, beta, self.vector.reshape(len(alpha), len(beta))


def are_products(*states: CIVector) -> bool:
    """Whether all are product spaces with something to factor."""
    return all(min(_matrix_shape(state.dets), default=0) > 1 for state in states)


def _matrix_shape(dets: Determinants) -> tuple[int, ...]:
    """The shape of C[α, β] in a product space, or () for a list."""
    if isinstance(dets, ProductSpace):
        return len(dets.alpha_strings), len(dets.beta_strings)
    return ()


def as_state(dets: Any, vector: Any, dets_name: str, name: str) -> CIVector:
    dets, array = as_instance(dets, Determinants, dets_name), as_numbers(vector, name)
    shapes = [shape for shape in ((len(dets),), _matrix_shape(dets)) if shape]
    if array.shape not in shapes:
        several = array.ndim == 2 and array.shape[1] == len(dets)
        raise InputError(
            f"{name} has shape {array.shape}, but {dets_name} needs {' or '.join(map(str, shapes))}"
            + ("; pass one state, such as result.vectors[0]" if several else "")
        )
    return CIVector(dets, np.ascontiguousarray(array).ravel())


def as_bra_and_ket(dets: Any, vector: Any, bra: Any, bra_dets: Any) -> tuple[CIVector, CIVector]:
    """The two sides of ⟨bra|…|vector⟩: one object if they are the same state."""
    ket = as_state(dets, vector, "dets", "vector")
    if bra is None and bra_dets is not None:
        raise InputError("bra_dets needs the vector over them: pass bra= too")
    if bra_dets is None or bra_dets is dets:
        return (ket if bra is None or bra is vector else as_state(dets, bra, "dets", "bra")), ket
    left = as_state(bra_dets, bra, "bra_dets", "bra")
    if left.dets.norb != ket.dets.norb:
        raise InputError(f"bra_dets has {left.dets.norb} orbitals but dets has {ket.dets.norb}")
    return left, ket

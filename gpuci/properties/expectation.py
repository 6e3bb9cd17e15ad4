"""Operators between lists and between CI vectors, and overlaps."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..backends import select_backend, work
from ..backends.protocol import EntryFilter, Multiplier
from ..backends.sparse import build_csr
from ..determinants import Determinants, ProductSpace
from ..determinants.vectors import CIVector, are_products, as_bra_and_ket, as_state
from ..errors import InputError
from ..hamiltonian.pairs import check_compatible
from ..hamiltonian.product import FactoredOperator, is_factored
from ..integrals import Integrals, Operator
from ..runtime.checks import as_instance, as_real
from ..runtime.memory import require_memory
from .rdm import density


def sparse_elements(
    operator: Operator,
    bra: Determinants,
    ket: Determinants,
    *,
    threshold: float = 0.0,
    backend: str = "auto",
) -> csr_array:
    """⟨bra|O|ket⟩ as `matrix_elements` gives it, but in canonical CSR form.

    Entries between different determinants are dropped if their magnitude is at most `threshold`.
    """
    check_compatible(as_instance(operator, Operator, "operator"), bra, "bra")
    check_compatible(operator, ket, "ket")
    selection = EntryFilter(operator.core, as_real(threshold, "threshold", minimum=0.0))
    engine = select_backend(backend, lambda: work.multiplying(bra, ket, operator.tables))
    if bra.nelec != ket.nelec or not (len(bra) and len(ket)):
        return csr_array((len(bra), len(ket)), dtype=operator.tables.dtype)
    with engine.scope():
        return build_csr(engine.couple(operator.tables, bra, ket), selection)


def expectation(
    operator: Operator,
    dets: Determinants,
    vector: Any,
    *,
    bra: Any = None,
    bra_dets: Determinants | None = None,
    backend: str = "auto",
) -> float | complex:
    """⟨vector|O|vector⟩, or the transition value ⟨bra|O|vector⟩. Nothing is normalised.

    The arguments are those of `rdm12`. The result is complex if the operator or a vector is,
    except for the expectation value of `Integrals`, which are Hermitian.
    """
    left, right = as_bra_and_ket(dets, vector, bra, bra_dets)
    check_compatible(as_instance(operator, Operator, "operator"), dets, "dets")
    check_compatible(operator, left.dets, "bra_dets")
    value = _without_core(operator, left, right, backend) + operator.core * _overlap(left, right)
    return value.real if bra is None and isinstance(operator, Integrals) else value


def overlap(bra_dets: Determinants, bra: Any, dets: Determinants, vector: Any) -> float | complex:
    """⟨bra|vector⟩ for vectors over different determinants of the same orbitals."""
    left = as_state(bra_dets, bra, "bra_dets", "bra")
    right = as_state(dets, vector, "dets", "vector")
    if bra_dets.norb != dets.norb:
        raise InputError(f"bra_dets has {bra_dets.norb} orbitals but dets has {dets.norb}")
    return _overlap(left, right)


def _overlap(bra: CIVector, ket: CIVector) -> float | complex:
    left, right = bra.vector, ket.vector
    if bra.dets is ket.dets:
        pass
    elif are_products(bra, ket):
        (*bras, left), (*kets, right) = bra.factors(), ket.factors()
        up, down = (own.index(other) for own, other in zip(kets, bras, strict=True))
        left, right = left[np.ix_(up >= 0, down >= 0)], right[np.ix_(up[up >= 0], down[down >= 0])]
    elif are_products(bra):
        return _overlap(ket, bra).conjugate()
    else:
        found = ket.dets.index(bra.dets)
        left, right = left[found >= 0], right[found[found >= 0]]
    return np.vdot(left, right).item()


def _without_core(
    operator: Operator, bra: CIVector, ket: CIVector, backend: str
) -> float | complex:
    tables = operator.tables
    engine = select_backend(backend, lambda: work.multiplying(bra.dets, ket.dets, tables))
    if bra.dets.nelec != ket.dets.nelec or not (len(bra.dets) and len(ket.dets)):
        return np.result_type(tables.dtype, bra.vector, ket.vector).type(0).item()
    if not any(table.any() for table in tables.distinct):
        return (density(bra, ket, 1, backend).one * tables.h1).sum().item()
    split = np.iscomplexobj(ket.vector) and tables.dtype.kind != "c"
    multiplier: Multiplier
    with engine.scope():
        if is_factored(bra.dets) and is_factored(ket.dets):
            space, ket = _in_joint_space(bra, ket)
            multiplier, image = FactoredOperator(engine, tables, space), ket.dets
        else:
            multiplier, image = engine.couple(tables, bra.dets, ket.dets), bra.dets
        parts = [ket.vector.real, ket.vector.imag] if split else [ket.vector]
        products = engine.xp.empty((len(parts), len(image)), tables.dtype)
        multiplier.multiply(engine.to_device(np.array(parts, tables.dtype)), products, 0.0)
        values = [_overlap(bra, CIVector(image, product)) for product in engine.to_host(products)]
    return values[0] + 1j * values[1] if split else values[0]


def _in_joint_space(bra: CIVector, ket: CIVector) -> tuple[ProductSpace, CIVector]:
    """The ket in the smallest product space that holds both."""
    if bra.dets is ket.dets and isinstance(ket.dets, ProductSpace):
        return ket.dets, ket
    (*bras, _), (*kets, matrix) = bra.factors(), ket.factors()
    alpha, beta = (own.union(other).alpha for own, other in zip(kets, bras, strict=True))
    space = ProductSpace(alpha, beta, ket.dets.norb, unique=False)
    what = f"the joint space of {len(space):,} determinants"
    require_memory(4 * len(space) * matrix.itemsize, what, "use smaller spaces")
    padded = np.pad(matrix, [(0, len(alpha) - len(kets[0])), (0, len(beta) - len(kets[1]))])
    return space, CIVector(space, padded.ravel())

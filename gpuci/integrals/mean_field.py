"""Integrals from a PySCF mean-field object. PySCF is imported only when one is read."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import orth

from ..errors import InputError
from . import orbitals
from .orbitals import Arrays, rotated_arrays, two_component_arrays
from .packing import Convention, build_tables
from .tables import empty_table


def read_mean_field(mf: Any, coefficients: Any, frozen: Any, active: Any) -> tuple[Arrays, dict]:
    """The active space's arrays, and the other arguments of `Integrals`."""
    spinors = _holds_spinors(mf)
    if getattr(mf, "only_dfj", False):  # Its exchange is exact, so the interaction is too.
        mf = mf.undo_df()
    if hasattr(mf, "undo_sgx"):
        mf = mf.undo_sgx()
    coefficients = mf.mo_coeff if coefficients is None else coefficients
    if coefficients is None:
        raise InputError("the mean-field object has no orbitals yet; call its run() first")
    metric, hcore = np.asarray(mf.get_ovlp()), np.asarray(mf.get_hcore())
    sets = orbitals.as_coefficients(coefficients, len(metric), spinors)
    if hcore.ndim == 3 and len(sets) == 1:
        sets = np.concatenate([sets, sets])
    core, kept = orbitals.choose_orbitals(sets.shape[2], frozen, active)
    orbitals.check_orthonormal(sets[..., np.append(core, kept)], metric, "check the coefficients")
    total = (mf.mol.nelectron, 0) if spinors else tuple(getattr(mf, "nelec", mf.mol.nelec))
    nelec = orbitals.active_electrons(total, len(core), len(kept), spinors)
    empty_table(len(kept), not np.iscomplexobj(sets), float)  # Refuse before the long part.

    fock, constant = _frozen_field(mf, hcore, sets[..., core], spinors)
    sets = sets[..., kept]
    h1 = sets.conj().swapaxes(1, 2) @ fock @ sets
    arrays = replace(
        _interaction(mf, sets, spinors),
        h1=h1[0] if len(sets) == 1 else h1,
        constant=mf.energy_nuc() + constant,
    )
    return arrays, {
        "nelec": nelec,
        "spinors": spinors,
        "orbsym": None if spinors else _irrep_labels(mf.mol, sets, metric),
        "overlap": sets[0].conj().T @ metric @ sets[1] if len(sets) == 2 else None,
    }


def _holds_spinors(mf: Any) -> bool:
    try:
        from pyscf import scf
    except ImportError:
        raise InputError("from_pyscf needs PySCF: pip install pyscf") from None
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF | scf.ghf.GHF) or hasattr(mf, "cell"):
        raise InputError(
            f"from_pyscf takes a molecular RHF, ROHF, UHF or GHF object, not {type(mf).__name__}; "
            "for anything else, pass its integrals to gpuci.Integrals"
        )
    return isinstance(mf, scf.ghf.GHF)


def _frozen_field(
    mf: Any, hcore: np.ndarray, core: np.ndarray, spinors: bool
) -> tuple[np.ndarray, float]:
    """The one-electron operator in the field of the frozen orbitals, and their energy."""
    if not core.size:
        return hcore, 0.0
    occupation = 1 if spinors or len(core) == 2 else 2
    densities = core @ core.conj().swapaxes(1, 2)
    coulomb, exchange = (
        np.reshape(part, densities.shape)
        for part in mf.get_jk(mf.mol, densities[0] if len(core) == 1 else densities)
    )
    field = occupation * coulomb.sum(axis=0) - exchange
    return hcore + field, occupation * np.einsum("spq,sqp->", hcore + field / 2, densities).real


def _interaction(mf: Any, sets: np.ndarray, spinors: bool) -> Arrays:
    """The two-electron part, with an `h1` that means nothing."""
    if not spinors and not np.iscomplexobj(sets):
        eri = [
            _real_eri(mf, sets[a], sets[b]) for a in range(len(sets)) for b in range(a, len(sets))
        ]
        return Arrays(None, eri[0] if len(sets) == 1 else eri, 8)
    # PySCF transforms to real orbitals only, so go by way of a real basis that spans these.
    parts = sets.reshape(2, -1, sets.shape[2]) if spinors else sets
    basis = orth(np.hstack([*parts.real, *parts.imag]))
    size = basis.shape[1]
    tables = build_tables(np.zeros((size, size)), _real_eri(mf, basis, basis), Convention(True))
    if spinors:
        return two_component_arrays(np.eye(2 * size), tables, np.vstack(basis.T @ parts))
    return rotated_arrays(tables, basis.T @ parts)


def _real_eri(mf: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(first first|second second), 4-fold packed, from the integrals that `mf` itself uses."""
    from pyscf import ao2mo

    four = first, first, second, second
    if getattr(mf, "with_df", None):
        return mf.with_df.ao2mo(four, compact=True)
    return ao2mo.general(mf.mol if mf._eri is None else mf._eri, four, compact=True)


def _irrep_labels(mol: Any, sets: np.ndarray, metric: np.ndarray) -> list[int] | None:
    """PySCF's irrep numbers, if every orbital has one and both spins agree on it."""
    from pyscf import symm

    if not mol.symmetry or mol.symm_orb is None or np.iscomplexobj(sets):
        return None
    try:
        labels = [symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, c, s=metric) for c in sets]
    except ValueError:
        return None
    return labels[0].tolist() if np.array_equal(labels[0], labels[-1]) else None

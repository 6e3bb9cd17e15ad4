"""Whether a requested spin can be had."""

import numpy as np

from ..errors import InputError
from ..hamiltonian import Hamiltonian
from ..hamiltonian.distributed.spin import split_spin
from ..hamiltonian.spin import SpinSquare
from .request import Request

_COMMUTES = 1e-7  # Relative to |H S² c|.


def spin_operator(hamiltonian: Hamiltonian, request: Request) -> SpinSquare | None:
    """S², or None if the integrals do not define it and nothing needs it."""
    ints, dets, spin = hamiltonian.integrals, hamiltonian.determinants, request.spin
    if ints.kind != "restricted" and ints.overlap is None:
        if spin is None and request.penalty is None:
            return None
        raise InputError(
            "spin cannot be chosen with spinors, which do not conserve it"
            if ints.kind == "spinor"
            else "spin needs the α–β overlap of unrestricted orbitals; pass overlap= to Integrals"
        )
    if split := hamiltonian._split:
        spin_square = split_spin(split, ints.overlap)
    else:
        spin_square = SpinSquare(hamiltonian._engine, dets, ints.overlap)
    if spin is not None and spin not in spin_square.spins:
        possible = ", ".join(f"{s:g}" for s in spin_square.spins)
        raise InputError(
            f"spin={spin:g} is impossible with nelec={dets.nelec} in this space: S can be "
            f"{possible} (spin is S, not 2S or the multiplicity)"
        )
    return spin_square


def check_spin(
    hamiltonian: Hamiltonian, spin_square: SpinSquare | None, spin: float | None
) -> None:
    """Refuse a spin unless H commutes with S² in the space."""
    if spin is None or spin_square is None:
        return
    if hamiltonian.integrals.kind == "restricted":
        if not spin_square.complete:
            raise InputError(
                "the determinants are not spin-complete, so no state has a pure spin; use "
                "dets.spin_complete(), which adds the missing ones, or solve without spin"
            )
    elif not (spin_square.complete and _commutes(hamiltonian, spin_square)):
        raise InputError(
            "with these unrestricted integrals no state has a pure spin: that needs the full "
            "space, α and β orbitals with the same span, and no field that acts on spin"
        )


def _commutes(hamiltonian: Hamiltonian, spin_square: SpinSquare) -> bool:
    comm = hamiltonian._comm
    noise = np.random.default_rng(comm.rank).normal(size=(1, len(hamiltonian.rows)))
    row = hamiltonian._engine.to_device(noise.astype(hamiltonian.dtype))
    one = hamiltonian._apply(hamiltonian._matrix_free, spin_square.apply(row), 0.0)
    other = spin_square.apply(hamiltonian._apply(hamiltonian._matrix_free, row, 0.0))
    error, scale = (comm.max(float(abs(x).max()) if x.size else 0.0) for x in (one - other, one))
    return bool(error <= _COMMUTES * scale)

"""What a launcher such as mpiexec or srun tells a process through its environment."""

import os
from types import ModuleType
from typing import Any

from ..errors import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_SEPARATE = "set GPUCI_MPI=0 to run separate copies"


def launched_world() -> Any:
    """The communicator of all ranks if a launcher started several, else None."""
    size = _first_number(_SIZES) or 1
    if size == 1 or os.environ.get("GPUCI_MPI", "").strip() == "0":
        return None
    world = import_mpi().COMM_WORLD
    # mpiexec may itself run within a step of Slurm, whose size then means nothing.
    if world.size == 1:
        raise InputError(
            f"the launcher started {size} ranks, but MPI sees only one: use the mpiexec of the MPI "
            f"library that mpi4py loads (for srun, see its --mpi option), or {_SEPARATE}"
        )
    return world


def launched_local_rank() -> int | None:
    """This process's number among those on its machine."""
    return _first_number(_LOCAL_RANKS)


def import_mpi() -> ModuleType:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"running on several ranks needs mpi4py and an MPI library ({cause}); "
            f"pip install mpi4py (gpuci's extra `mpi`), or {_SEPARATE}"
        ) from None
    return MPI


def _first_number(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)

"""The inputs of kernels in device memory. Integrals and determinants are uploaded only once."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from ...determinants import Determinants, ProductSpace
from ...integrals import Tables
from ...runtime import memory
from ..protocol import Array
from .device import require_memory, resident
from .launcher import KernelFile
from .transfers import upload

_TABLES = KernelFile("pairs.cu").struct("Tables")
_NO_STRING = 2**31 - 1


@dataclass(frozen=True)
class DeviceList:
    """The α and β strings of some determinants on the device: a kernel's `DeterminantList`."""

    alpha: Array
    beta: Array
    size: int

    @property
    def words(self) -> int:
        return self.alpha.shape[1]

    @property
    def variant(self) -> int:
        """The template argument W: the entry of `launcher.WORDS` for strings of this length."""
        return 1 if self.words == 1 else 0


def device_tables(tables: Tables) -> SimpleNamespace:
    """The integrals on the current device, as a kernel's `Tables`."""
    return resident(tables, _upload_tables)


def device_list(dets: Determinants) -> DeviceList:
    """The determinants on the current device, one row for each."""
    return resident(dets, _upload_list)


def device_factors(space: ProductSpace) -> DeviceList:
    """The two string sets of a product space on the current device, with the space's own size."""
    return resident(space, _upload_factors)


def _upload_tables(tables: Tables) -> SimpleNamespace:
    arrays = (*tables.h1, *tables.same, tables.mixed, tables.fields, tables.pair)
    distinct = {id(array): array for array in arrays}
    nbytes = sum(array.nbytes for array in distinct.values())
    require_memory(nbytes, f"the integrals of {tables.norb} orbitals")
    copies = {key: upload(np.ascontiguousarray(array)) for key, array in distinct.items()}
    return _TABLES(*(copies[id(array)] for array in arrays), tables.norb, len(tables.mixed))


def _upload_list(dets: Determinants) -> DeviceList:
    return DeviceList(upload(dets.alpha), upload(dets.beta), len(dets))


def _upload_factors(space: ProductSpace) -> DeviceList:
    return DeviceList(upload(space.alpha_strings), upload(space.beta_strings), len(space))


def uploaded(**fields: np.ndarray | int) -> SimpleNamespace:
    """A value for a struct with these fields, whose arrays are copied to the current device."""
    return SimpleNamespace(
        **{k: upload(np.ascontiguousarray(v)) if np.ndim(v) else v for k, v in fields.items()}
    )


def excited_table(
    shape: tuple[int, ...], places: np.ndarray, strings: np.ndarray, parities: np.ndarray
) -> np.ndarray:
    """Tabulate single excitations in the form of `Excited` in kernels/device/excited.cuh.

    The flat `places` get the strings and their parities, and all others reach no string.
    """
    memory.require_memory(4 * float(np.prod(shape)), "linking the strings", "use fewer strings")
    table = np.full(shape, _NO_STRING, np.uint32)
    table.ravel()[places] = strings | parities << 31
    return table

"""Integrals and determinants in device memory, where each is moved once."""

from dataclasses import dataclass

import numpy as np

from ...determinants import Determinants, ProductSpace
from ...integrals import Tables
from ..protocol import Array
from .device import require_memory, resident
from .launcher import word_variant
from .signatures import Struct
from .transfers import upload

_TABLE_NAMES = ("h1_alpha", "h1_beta", "same_alpha", "same_beta", "mixed", "fields")
TABLES = Struct(
    "Tables<T>",
    **dict.fromkeys(_TABLE_NAMES, "const T*"),
    pair_index="const i32*",
    norb="i32",
    pairs="i32",
)
DETERMINANTS = Struct(
    "DeterminantList", alpha="const u64*", beta="const u64*", size="i64", words="i32"
)


@dataclass(frozen=True)
class DeviceTables:
    h1_alpha: Array
    h1_beta: Array
    same_alpha: Array
    same_beta: Array
    mixed: Array
    fields: Array
    pair_index: Array
    norb: int
    pairs: int


@dataclass(frozen=True)
class DeviceList:
    alpha: Array
    beta: Array
    size: int

    @property
    def words(self) -> int:
        return self.alpha.shape[1]

    @property
    def variant(self) -> int:
        """The template argument W."""
        return word_variant(self.words)


def device_tables(tables: Tables) -> DeviceTables:
    """The argument for a TABLES parameter."""
    return resident(tables, _upload_tables)


def device_list(dets: Determinants) -> DeviceList:
    """The argument for a DETERMINANTS parameter."""
    return resident(dets, _upload_list)


def device_factors(space: ProductSpace) -> DeviceList:
    """The two string sets of a product space, with the size of the whole space."""
    return resident(space, _upload_factors)


def _upload_tables(tables: Tables) -> DeviceTables:
    arrays = (*tables.h1, *tables.same, tables.mixed, tables.fields, tables.pair)
    distinct = {id(array): array for array in arrays}
    nbytes = sum(array.nbytes for array in distinct.values())
    require_memory(nbytes, f"the integrals of {tables.norb} orbitals")
    copies = {key: upload(np.ascontiguousarray(array)) for key, array in distinct.items()}
    names = (*_TABLE_NAMES, "pair_index")
    moved = {name: copies[id(array)] for name, array in zip(names, arrays, strict=True)}
    return DeviceTables(**moved, norb=tables.norb, pairs=len(tables.mixed))


def _upload_list(dets: Determinants) -> DeviceList:
    return DeviceList(upload(dets.alpha), upload(dets.beta), len(dets))


def _upload_factors(space: ProductSpace) -> DeviceList:
    alpha, beta = upload(space.alpha_strings), upload(space.beta_strings)
    return DeviceList(alpha, beta, len(space))

"""The types of kernel parameters, and the checks that RawKernel does not make.

A type is spelled as in C++: "i64", "double", "const T*". A pointer that may be None ends in "?".
"""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cupy
import numpy as np

DTYPES: dict[str, np.dtype] = {
    **{f"{kind}{8 * size}": np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)},
    "bool": np.dtype(bool),
    "double": np.dtype(float),
    "Complex": np.dtype(complex),
}
_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_SCALAR_TYPES: dict[str, Any] = {"b": bool | np.bool_, "f": numbers.Real, "c": numbers.Complex}

Bindings = Mapping[str, str]  # Template parameter -> its C++ argument.


class Struct:
    """A C++ struct passed by value. Its argument is any object with these attributes."""

    def __init__(self, spelling: str, /, **fields: "str | Struct") -> None:
        self.spelling, self.fields = spelling, fields


def template_argument(value: Any) -> str:
    """The C++ spelling of a dtype, a bool or an integer."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, numbers.Integral | str) else _NAMES[np.dtype(value)]


def layout(kind: str | Struct, bindings: Bindings) -> np.dtype:
    """How a parameter lies in the kernel's argument buffer."""
    if isinstance(kind, Struct):
        fields = [(name, layout(field, bindings)) for name, field in kind.fields.items()]
        return np.dtype(fields, align=True)
    return np.dtype(np.uint64) if "*" in kind else _element(kind, bindings)


def packer(kind: str | Struct, bindings: Bindings, where: str) -> Callable[[Any], np.ndarray]:
    """A function from an argument to what CuPy passes on; it raises TypeError if that is unfit."""
    check, dtype = _checker(kind, bindings, where), layout(kind, bindings)
    # CuPy passes a NumPy array of one element by value, whatever its dtype.
    return lambda value: np.array([check(value)], dtype)


def _checker(kind: str | Struct, bindings: Bindings, where: str) -> Callable[[Any], Any]:
    """A function from an argument to the number, address or nested tuple that fills `layout`."""
    if isinstance(kind, Struct):
        fields = [(key, _checker(x, bindings, f"{where}.{key}")) for key, x in kind.fields.items()]
        return lambda value: tuple([check(getattr(value, key)) for key, check in fields])
    dtype = _element(kind, bindings)
    if "*" in kind:
        return partial(_address, dtype, where, kind.endswith("?"))
    if dtype.kind in "iu":
        return partial(_integer, dtype, where, range(np.iinfo(dtype).min, np.iinfo(dtype).max + 1))
    return partial(_scalar, dtype, where)


def _element(kind: str, bindings: Bindings) -> np.dtype:
    name = kind.removeprefix("const ").rstrip("*?")
    return DTYPES[bindings.get(name, name)]


def _integer(dtype: np.dtype, where: str, possible: range, value: Any) -> Any:
    if not (isinstance(value, int | np.integer) and int(value) in possible):
        raise TypeError(f"{where} must fit {dtype}, but is {value!r}")
    return value


def _scalar(dtype: np.dtype, where: str, value: Any) -> Any:
    if not isinstance(value, _SCALAR_TYPES[dtype.kind]):
        raise TypeError(f"{where} must fit {dtype}, but is {value!r}")
    return value


def _address(dtype: np.dtype, where: str, is_optional: bool, array: Any) -> int:
    if array is None and is_optional:
        return 0
    if not isinstance(array, cupy.ndarray):
        raise TypeError(f"{where} must be a CuPy array, not {type(array).__name__}")
    if array.dtype != dtype:
        raise TypeError(f"{where} must hold {dtype}, not {array.dtype}")
    if not array.flags.c_contiguous:
        raise TypeError(f"{where} must be C-contiguous, since kernels ignore strides")
    if array.size and array.data.device_id != cupy.cuda.runtime.getDevice():
        raise TypeError(f"{where} is on device {array.device.id}, which is not the current one")
    return array.data.ptr

"""The types of kernel parameters, and the checks that RawKernel does not make.

A type is spelled as in C++: "i64", "double", "const T*". A pointer that may be None ends in "?".
"""

import numbers
from collections.abc import Mapping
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


def checked(kind: str | Struct, value: Any, bindings: Bindings, where: str) -> Any:
    """The number, address or nested tuple that fills `layout`; TypeError if the value is unfit."""
    if isinstance(kind, Struct):
        return tuple(
            checked(field, getattr(value, name), bindings, f"{where}.{name}")
            for name, field in kind.fields.items()
        )
    dtype = _element(kind, bindings)
    if "*" not in kind:
        return _scalar(value, dtype, where)
    return 0 if value is None and kind.endswith("?") else _address(value, dtype, where)


def _element(kind: str, bindings: Bindings) -> np.dtype:
    name = kind.removeprefix("const ").rstrip("*?")
    return DTYPES[bindings.get(name, name)]


def _scalar(value: Any, dtype: np.dtype, where: str) -> Any:
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        fits = isinstance(value, numbers.Integral) and limits.min <= int(value) <= limits.max
    else:
        kinds = {"b": bool | np.bool_, "f": numbers.Real, "c": numbers.Complex}
        fits = isinstance(value, kinds[dtype.kind])  # type: ignore[arg-type]
    if not fits:
        raise TypeError(f"{where} must fit {dtype}, but is {value!r}")
    return value


def _address(array: Any, dtype: np.dtype, where: str) -> int:
    if not isinstance(array, cupy.ndarray):
        raise TypeError(f"{where} must be a CuPy array, not {type(array).__name__}")
    if array.dtype != dtype:
        raise TypeError(f"{where} must hold {dtype}, not {array.dtype}")
    if not array.flags.c_contiguous:
        raise TypeError(f"{where} must be C-contiguous, since kernels ignore strides")
    if array.size and array.device.id != cupy.cuda.runtime.getDevice():
        raise TypeError(f"{where} is on device {array.device.id}, which is not the current one")
    return array.data.ptr

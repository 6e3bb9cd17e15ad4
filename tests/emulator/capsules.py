"""Replaces the C functions that CuPy imports from a Cython module with Python callbacks."""

import atexit
import ctypes
import threading
import traceback
from ctypes import c_char_p, c_int, c_int64, c_uint64, c_void_p, py_object

from .machine import NOT_SUPPORTED
from .memory import CudaError

_UNKNOWN = 999
_ARGUMENT_TYPES = {"i": c_int, "l": c_int64, "p": c_uint64, "s": c_char_p}
_capsule_name = ctypes.PYFUNCTYPE(c_void_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_new_capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, c_void_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class _LastError(threading.local):
    status = 0
    message = b""


last_error = _LastError()
_exiting = []
atexit.register(_exiting.append, True)


def put(address, value, kind=c_uint64):
    """Writes an output argument."""
    kind.from_address(address).value = value


def _reporting(function, exiting=_exiting):
    def call(*arguments):
        if exiting:  # CuPy frees its objects while our modules are being torn down
            return 0
        try:
            return function(*arguments) or 0
        except CudaError as error:
            status, message = error.status, str(error)
        except BaseException:  # ctypes would print it and carry on with an arbitrary status
            status, message = _UNKNOWN, traceback.format_exc()
        last_error.status, last_error.message = status, message.encode()
        return status

    return call


class Api:
    """The stand-ins for one library. Each returns nothing or raises CudaError."""

    def __init__(self, unsupported=NOT_SUPPORTED):
        self._entries = {}
        self._unsupported = unsupported

    def entry(self, signature, *names, result=c_int):
        """Decorator. The signature has a letter for each argument: (i)nt, (l)ong, (p)ointer or
        size, (s)tring. Trailing arguments that are not needed may be left out."""

        def register(function):
            prototype = ctypes.CFUNCTYPE(result, *(_ARGUMENT_TYPES[letter] for letter in signature))
            self._entries.update(dict.fromkeys(names, (prototype, function)))
            return function

        return register

    def ignore(self, *names):
        self.entry("", *names)(lambda: None)

    def _missing(self, name):
        def refuse():
            raise CudaError(self._unsupported, f"the emulator does not implement {name}")

        return ctypes.CFUNCTYPE(c_int), refuse

    def install(self, module):
        table = module.__pyx_capi__
        for name, original in list(table.items()):
            if name.startswith("make_"):  # plain struct constructors
                continue
            prototype, function = self._entries.get(name) or self._missing(name)
            callback = prototype(_reporting(function))
            table[name] = _new_capsule(
                ctypes.cast(callback, c_void_p), _capsule_name(original), None
            )
            ctypes.pythonapi.Py_IncRef(py_object(callback))  # it must outlive every CuPy object

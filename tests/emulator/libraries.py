"""NumPy stand-ins for the parts of cuBLAS and Thrust that CuPy ships only as GPU binaries."""

import functools
import sys
from ctypes import c_int, c_uint64

import numpy as np

from .capsules import Api, put
from .machine import machine
from .memory import CudaError, view
from .runtime_api import string_address
from .tracing import log_launch, log_sorted

blas = Api(unsupported=15)
sparse = Api(unsupported=10)  # enough for CuPy to import; it computes nothing
_INVALID_VALUE = 7
_DATA_TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}

blas.ignore("cublasDestroy", "cublasSetMathMode")
sparse.ignore("cusparseDestroy", "cusparseDestroyMatDescr", "cusparseSetStream")


class Handle:
    def __init__(self):
        self.device, self.stream, self.pointer_mode = machine.current.device, 0, 0


@blas.entry("p", "cublasCreate")
def _create(out):
    put(out, machine.new_handle(Handle()))


@blas.entry("pp", "cublasSetStream")
def _set_stream(handle, stream):
    machine.lookup(handle, Handle).stream = stream


@blas.entry("pi", "cublasSetPointerMode")
def _set_pointer_mode(handle, mode):
    machine.lookup(handle, Handle).pointer_mode = mode


@blas.entry("pp", "cublasGetPointerMode")
def _get_pointer_mode(handle, out):
    put(out, machine.lookup(handle, Handle).pointer_mode, c_int)


@sparse.entry("p", "cusparseCreate", "cusparseCreateMatDescr")
def _create_sparse(out):
    put(out, 1)


@sparse.entry("pp", "cusparseGetVersion")
def _sparse_version(handle, out):
    put(out, 12510, c_int)


@sparse.entry("", "cusparseGetErrorName", "cusparseGetErrorString", result=c_uint64)
def _sparse_error():
    return string_address(b"the emulator has no cuSPARSE")


def _begin(name, handle):
    stream = machine.lookup(handle, Handle).stream
    machine.check_stream(stream)
    log_launch(name, stream)


def _array(address, dtype, shape, steps):
    """A checked view of the current device's memory; steps count elements."""
    item = np.dtype(dtype).itemsize
    if 0 in shape:
        return np.empty(shape, dtype)
    size = item * (1 + sum((n - 1) * step for n, step in zip(shape, steps, strict=True)))
    machine.require_device_memory(address, size, machine.current.device)
    return np.ndarray(shape, dtype, view(address, size), strides=[item * step for step in steps])


def _matrix(address, dtype, rows, columns, leading, operation=0):
    """op(A) of shape (rows, columns), for A stored by columns."""
    if leading < max(1, columns if operation else rows):
        raise CudaError(_INVALID_VALUE, "the leading dimension is too small")
    matrix = _array(address, dtype, (rows, columns), (leading, 1) if operation else (1, leading))
    return matrix.conj() if operation == 2 else matrix


def _scalar(address, dtype):
    return view(address, np.dtype(dtype).itemsize).view(dtype)


def _update(target, product, alpha, beta):
    alpha, beta = (_scalar(address, target.dtype)[0] for address in (alpha, beta))
    target[...] = alpha * product + beta * target if beta else alpha * product


def _gemm(dtype, handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    _begin("cublas gemm", handle)
    with np.errstate(all="ignore"):
        product = _matrix(a, dtype, m, k, lda, op_a) @ _matrix(b, dtype, k, n, ldb, op_b)
        _update(_matrix(c, dtype, m, n, ldc), product, alpha, beta)


@blas.entry("piiiiippiipiippii", "cublasGemmEx")
def _gemm_typed(*arguments):
    *head, a, kind, lda, b, _, ldb, beta, c, _, ldc = arguments
    _gemm(_DATA_TYPES[kind], *head, a, lda, b, ldb, beta, c, ldc)


@blas.entry("piiiiippiilpiilppiili", "cublasGemmStridedBatchedEx")
def _gemm_batched(*arguments):
    *head, a, kind, lda, step_a, b, _, ldb, step_b, beta, c, _, ldc, step_c, count = arguments
    dtype = np.dtype(_DATA_TYPES[kind])
    for k in range(0, count * dtype.itemsize, dtype.itemsize):
        _gemm(dtype, *head, a + k * step_a, lda, b + k * step_b, ldb, beta, c + k * step_c, ldc)


def _gemv(dtype, handle, operation, m, n, alpha, a, lda, x, step_x, beta, y, step_y):
    _begin("cublas gemv", handle)
    rows, columns = (n, m) if operation else (m, n)
    matrix = _matrix(a, dtype, rows, columns, lda, operation)
    with np.errstate(all="ignore"):
        product = matrix @ _array(x, dtype, (columns,), (step_x,))
        _update(_array(y, dtype, (rows,), (step_y,)), product, alpha, beta)


def _dot(dtype, product, handle, n, x, step_x, y, step_y, out):
    _begin("cublas dot", handle)
    vectors = _array(x, dtype, (n,), (step_x,)), _array(y, dtype, (n,), (step_y,))
    _scalar(out, dtype)[0] = product(*vectors)


for _letter, _dtype in zip("SDCZ", _DATA_TYPES.values(), strict=True):
    _prefix = f"cublas{_letter}"
    blas.entry("piiiiippipippi", f"{_prefix}gemm")(functools.partial(_gemm, _dtype))
    blas.entry("piiippipippi", f"{_prefix}gemv")(functools.partial(_gemv, _dtype))
    blas.entry("pipipip", f"{_prefix}dot", f"{_prefix}dotu")(
        functools.partial(_dot, _dtype, np.dot)
    )
    blas.entry("pipipip", f"{_prefix}dotc")(functools.partial(_dot, _dtype, np.vdot))


def _rows(address, dtype, shape):
    return _array(address, dtype, (int(np.prod(shape[:-1])), shape[-1]), (shape[-1], 1))


def _log_sort(name, dtype, shape):
    log_sorted(int(np.prod(shape)) * np.dtype(dtype).itemsize)
    log_launch(f"thrust {name}", sys.modules["cupy"].cuda.get_current_stream().ptr)


def _stable_order(rows, descending):
    if descending:
        return rows.shape[1] - 1 - rows[:, ::-1].argsort(kind="stable")[:, ::-1]
    return rows.argsort(kind="stable")


def sort(dtype, data, keys, shape, descending):
    _log_sort("sort", dtype, shape)
    rows = _rows(data, dtype, shape)
    rows[...] = np.take_along_axis(rows, _stable_order(rows, descending), axis=1)


def argsort(dtype, indices, data, keys, shape, descending):
    _log_sort("argsort", dtype, shape)
    _rows(indices, np.int64, shape)[...] = _stable_order(_rows(data, dtype, shape), descending)


def lexsort(dtype, indices, keys, count, length):
    _log_sort("lexsort", dtype, (count, length))
    _rows(indices, np.int64, (length,))[...] = np.lexsort(_rows(keys, dtype, (count, length)))

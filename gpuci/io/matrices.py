"""Writing a sparse Hamiltonian with the determinants of its rows."""

import numpy as np
from scipy.sparse import csr_array

from ..determinants import Determinants
from .atomic import atomic_write
from .source import FilePath


def write_matrix(
    path: FilePath, matrix: csr_array, dets: Determinants, threshold: float, triangle: str | None
) -> None:
    """An uncompressed .npz that `scipy.sparse.load_npz` and `read_determinants` both open."""
    with atomic_write(path) as stream:
        np.savez(
            stream,
            format=b"csr",
            _is_array=True,
            shape=matrix.shape,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            alpha=dets.alpha,
            beta=dets.beta,
            norb=dets.norb,
            threshold=threshold,
            triangle=triangle or "both",
            format_version=1,
        )

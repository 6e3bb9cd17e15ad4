"""Reading and writing lists of determinants."""

import numpy as np

from ..determinants import Determinants
from .atomic import atomic_write
from .source import FilePath, as_path


def read_determinants(path: FilePath) -> Determinants:
    """Read an .npz file with the arrays alpha, beta and norb."""
    with np.load(as_path(path)) as arrays:
        return Determinants(arrays["alpha"], arrays["beta"], int(arrays["norb"]))


def write_determinants(path: FilePath, dets: Determinants) -> None:
    """Write an .npz file with the arrays alpha, beta, norb and format_version."""
    with atomic_write(path) as stream:
        np.savez(stream, alpha=dets.alpha, beta=dets.beta, norb=dets.norb, format_version=1)

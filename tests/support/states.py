"""Seeded random vectors, product spaces and orbital rotations."""

import math

import numpy as np

import gpuci
from support.problems import random_list


def random_array(shape, seed=0, is_complex=False):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if is_complex else real


def random_vector(size, seed=0, is_complex=False):
    vector = random_array((size,), seed, is_complex)
    return vector / np.linalg.norm(vector)


def random_rotation(size, seed=0, is_complex=False):
    return np.linalg.qr(random_array((size, size), seed, is_complex))[0]


def random_product(norb, nelec, count, seed=0, orbitals=None):
    """Shuffled α strings times shuffled β strings, about `count` determinants at most."""
    alpha, beta = (
        random_list(norb, (n, 0), math.isqrt(count) + extra, seed + 1000 * extra, orbitals).alpha
        for extra, n in enumerate(nelec)
    )
    return gpuci.product_space(alpha, beta, norb)

"""Two slow definitions of a matrix element that know nothing of the Slater–Condon rules."""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass
class SpinOrbitalIntegrals:
    """Raw arrays by spin. Spin-orbital k is α orbital k, and norb + k is β orbital k.

    `orbitals` names the orbitals that the arrays cover; integrals over all others are zero.
    """

    norb: int
    h1: tuple
    eri: tuple  # αα, αβ, ββ, in chemists' order
    core: float
    orbitals: tuple

    def _locate(self, *spin_orbitals):
        spins, orbitals = zip(*(divmod(k, self.norb) for k in spin_orbitals), strict=True)
        return spins, tuple(self.orbitals.index(p) for p in orbitals)

    def one(self, p, q):
        (a, b), index = self._locate(p, q)
        return self.h1[a][index] if a == b else 0.0

    def two(self, p, q, r, s):
        (a, b, c, d), index = self._locate(p, q, r, s)
        if a != b or c != d:
            return 0.0
        return self.eri[a + c][index[2:] + index[:2] if a > c else index]


def spin_orbitals(dets):
    """Each determinant as an ascending tuple of spin-orbitals."""

    def occupied(words, offset):
        value = sum(int(word) << 64 * place for place, word in enumerate(words))
        return tuple(offset + p for p in range(dets.norb) if value >> p & 1)

    return [
        occupied(a, 0) + occupied(b, dets.norb) for a, b in zip(dets.alpha, dets.beta, strict=True)
    ]


def permutation_sign(sequence):
    return (-1) ** sum(a > b for a, b in itertools.combinations(sequence, 2))


def by_permutations(raw, bra, ket):
    """Σ over all N! permutations P of sign(P) ⟨product of bra orbitals|O|P product of ket's⟩."""

    def element(left, right):
        total = 0.0
        for permuted in itertools.permutations(right):
            unequal = {i for i in range(len(left)) if left[i] != permuted[i]}
            # An electron that the operator does not touch contributes its overlap, 0 or 1.
            value = 0.0 if unequal else raw.core
            for i in range(len(left)):
                if unequal <= {i}:
                    value += raw.one(left[i], permuted[i])
            for i, j in itertools.combinations(range(len(left)), 2):
                if unequal <= {i, j}:
                    value += raw.two(left[i], permuted[i], left[j], permuted[j]) / 2
                    value += raw.two(left[j], permuted[j], left[i], permuted[i]) / 2
            if value:
                total += permutation_sign(permuted) * value
        return total

    rows = [[element(a, b) for b in spin_orbitals(ket)] for a in spin_orbitals(bra)]
    return np.array(rows).reshape(len(bra), len(ket))


def apply_operators(state, annihilated=(), created=()):
    """(sign, state) after annihilating and then creating, each in the given order; or (0, None)."""
    state, sign = list(state), 1
    for orbital in annihilated:
        if orbital not in state:
            return 0, None
        sign *= (-1) ** state.index(orbital)
        state.remove(orbital)
    for orbital in created:
        if orbital in state:
            return 0, None
        place = sum(other < orbital for other in state)
        sign *= (-1) ** place
        state.insert(place, orbital)
    return sign, tuple(state)


def by_operators(raw, bra, ket):
    """Applies core + Σ h p†q + ½ Σ (pq|rs) p†r†sq to each ket, term by term."""
    rows = {state: row for row, state in enumerate(spin_orbitals(bra))}
    used = sorted({orbital for state in rows for orbital in state})
    matrix = np.zeros((len(bra), len(ket)), np.result_type(*raw.h1, *raw.eri))
    for column, state in enumerate(spin_orbitals(ket)):
        if state in rows:
            matrix[rows[state], column] += raw.core
        for q, p in itertools.product(state, used):
            sign, result = apply_operators(state, [q], [p])
            if result in rows:
                matrix[rows[result], column] += sign * raw.one(p, q)
        for q, s in itertools.permutations(state, 2):
            free = [p for p in used if p not in state or p in (q, s)]
            for p, r in itertools.permutations(free, 2):
                sign, result = apply_operators(state, [q, s], [r, p])
                if result in rows:
                    matrix[rows[result], column] += sign * raw.two(p, q, r, s) / 2
    return matrix


def level_and_phase(left, right):
    """Puts the bra's own orbitals in the places of the ket's, both ascending, and sorts."""
    particles = iter(p for p in left if p not in right)
    aligned = [q if q in left else next(particles) for q in right]
    return len(set(left) - set(right)), permutation_sign(aligned)

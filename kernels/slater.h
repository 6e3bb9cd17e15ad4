// The Slater-Condon rules give the matrix elements of a one- and two-electron operator O, real or
// complex, between determinants.
//
// Slater, Phys. Rev. 34, 1293 (1929); Condon, Phys. Rev. 36, 1121 (1930).
#ifndef GPUCI_SLATER_H
#define GPUCI_SLATER_H
#include "bits.h"

namespace gpuci {

// The integrals are the arrays of gpuci.integrals.tables.Tables. `same_alpha`, `same_beta` and
// `mixed` hold (pq|rs) for the spins aa, bb and ab, as matrices over orbital pairs. Spin 0 is
// alpha.
template <class T>
struct Tables {
  using Scalar = T;

  const T* h1_alpha;
  const T* h1_beta;
  const T* same_alpha;
  const T* same_beta;
  const T* mixed;
  const T* fields;
  const i32* pair_index;
  int norb;
  int pairs;

  GPUCI_INLINE int pair(int p, int q) const { return pair_index[p * norb + q]; }
  GPUCI_INLINE T h1(int spin, int p, int q) const {
    return (spin ? h1_beta : h1_alpha)[p * norb + q];
  }
  GPUCI_INLINE T eri(const T* table, int p, int q, int r, int s) const {
    return table[(i64)pair(p, q) * pairs + pair(r, s)];
  }

  // Returns the Coulomb and exchange field that the electrons of `string` add to h[p,q] of `spin`.
  // `other` is 1 if they have the opposite spin, and then there is no exchange.
  template <int W>
  GPUCI_INLINE T field(int spin, int other, int p, int q, String<W> string) const {
    const T* row = fields + ((i64)(2 * spin + other) * pairs + pair(p, q)) * norb;
    T sum{};
    for_each_occupied(string, [&](int k) { sum += row[k]; });
    return sum;
  }
};

// Returns the one-electron and same-spin terms that one string adds to a diagonal element.
template <class T, int W>
GPUCI_INLINE T string_energy(const Tables<T>& t, int spin, String<W> string) {
  T sum{};
  for_each_occupied(string,
                    [&](int p) { sum += t.h1(spin, p, p) + 0.5 * t.field(spin, 0, p, p, string); });
  return sum;
}

template <class T, int W>
GPUCI_INLINE T diagonal_element(const Tables<T>& t, Determinant<W> det) {
  T sum = string_energy(t, 0, det.alpha) + string_energy(t, 1, det.beta);
  for_each_occupied(det.alpha, [&](int p) { sum += t.field(0, 1, p, p, det.beta); });
  return sum;
}

// Returns the element of a single excitation of `spin`; `other` is the string of the opposite spin.
// The excited electron adds nothing to the field, since its Coulomb and exchange terms cancel.
template <class T, int W>
GPUCI_INLINE T single_element(const Tables<T>& t, int spin, Single e, String<W> bra,
                              String<W> other) {
  const T value =
      t.h1(spin, e.p, e.q) + t.field(spin, 0, e.p, e.q, bra) + t.field(spin, 1, e.p, e.q, other);
  return with_parity(value, e.parity);
}

template <class T, int W>
GPUCI_INLINE T single_element(const Tables<T>& t, int spin, String<W> bra, String<W> ket,
                              String<W> other) {
  return single_element(t, spin, single_between(bra, ket), bra, other);
}

template <class T>
GPUCI_INLINE T same_spin_element(const Tables<T>& t, int spin, Double e) {
  const T* table = spin ? t.same_beta : t.same_alpha;
  return with_parity(t.eri(table, e.p, e.q, e.r, e.s) - t.eri(table, e.p, e.s, e.r, e.q), e.parity);
}

template <class T, int W>
GPUCI_INLINE T same_spin_element(const Tables<T>& t, int spin, String<W> bra, String<W> ket) {
  return same_spin_element(t, spin, double_between(bra, ket));
}

// Here p and q are alpha orbitals, r and s beta orbitals.
template <class T>
GPUCI_INLINE T opposite_spin_element(const Tables<T>& t, Double e) {
  return with_parity(t.eri(t.mixed, e.p, e.q, e.r, e.s), e.parity);
}

template <class T, int W>
GPUCI_INLINE T opposite_spin_element(const Tables<T>& t, Determinant<W> bra, Determinant<W> ket) {
  const Single a = single_between(bra.alpha, ket.alpha), b = single_between(bra.beta, ket.beta);
  return opposite_spin_element(t, Double{a.p, a.q, b.p, b.q, a.parity ^ b.parity});
}

// Returns <bra|O + shift|ket> for any two determinants with the same electron counts.
template <class T, int W>
GPUCI_INLINE T matrix_element(const Tables<T>& t, Determinant<W> bra, Determinant<W> ket,
                              double shift) {
  const int alpha = excitation_level(bra.alpha, ket.alpha);
  const int beta = excitation_level(bra.beta, ket.beta);
  if (alpha + beta > 2) return T{};
  if (alpha && beta) return opposite_spin_element(t, bra, ket);
  if (!alpha && !beta) return diagonal_element(t, bra) + shift;
  const int spin = beta != 0;
  const String<W> from = spin ? ket.beta : ket.alpha, to = spin ? bra.beta : bra.alpha;
  if (alpha + beta == 2) return same_spin_element(t, spin, to, from);
  return single_element(t, spin, to, from, spin ? bra.alpha : bra.beta);
}

}  // namespace gpuci
#endif

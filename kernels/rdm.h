// A pair of determinants adds its weight, the product of its CI coefficients, to the reduced
// density matrices. It does so at the indices of those integrals that the Slater-Condon rules
// (slater.h) would read for its matrix element, and with the same signs.
#ifndef GPUCI_RDM_H
#define GPUCI_RDM_H
#include "links.h"

namespace gpuci {

// The sums are 64-bit fixed-point numbers. Integers add to the same total in any order, so threads
// may share them and the results are still reproducible. The caller scales the weights so that no
// sum exceeds 2^62.
GPUCI_INLINE u64 negated_if(u64 value, u64 parity) { return (value ^ (0 - parity)) + parity; }

// A couple is a pair of orbitals low < high. This returns its index in a packed triangle.
GPUCI_INLINE i64 couple(u32 low, u32 high) { return high * (high - 1) / 2 + low; }

// These are the arrays of gpuci.backends.protocol.Density.
struct DensityArrays {
  u64* one;    // [spin][p][q]
  u64* same;   // [spin][p < r][q < s], or null for the one-particle density alone
  u64* mixed;  // [p][q][r][s]
  i64 norb, couples;
};

GPUCI_INLINE DensityArrays density_arrays(u64* first, i64 norb, int particles) {
  if (particles == 1) return {first, nullptr, nullptr, norb, 0};
  const i64 couples = couple(0, (u32)norb);
  u64* same = first + 2 * norb * norb;
  return {first, same, same + 2 * couples * couples, norb, couples};
}

// The backend supplies add(address, value), which adds to one element of a density matrix.
template <class Add>
struct DensitySums : DensityArrays {
  Add add;

  GPUCI_INLINE void add_same(int spin, i64 created, i64 annihilated, u64 value) const {
    add(same + (spin * couples + created) * couples + annihilated, value);
  }

  GPUCI_INLINE void add_mixed(int p, int q, int r, int s, u64 value) const {
    add(mixed + ((p * norb + q) * norb + r) * norb + s, value);
  }

  // Adds the diagonal term of an electron of `spin` in p and one of spin `other` in k. Only one of
  // the two orders of a pair of electrons adds anything; an electron paired with itself adds to
  // `one`.
  GPUCI_INLINE void add_occupied(int spin, int p, int other, int k, u64 value) const {
    if (spin == other && k == p) add(one + (spin * norb + p) * norb + p, value);
    if (!same) return;
    if (spin == other && k < p) add_same(spin, couple(k, p), couple(k, p), value);
    if (spin < other) add_mixed(p, p, k, k, value);
  }

  template <int W>
  GPUCI_INLINE void add_diagonal(Determinant<W> det, u64 value) const {
    for (int spin = 0; spin < 2; ++spin)
      for_each_occupied(spin ? det.beta : det.alpha, [&](int p) {
        if (!same) return add_occupied(spin, p, spin, p, value);
        if (!spin) for_each_occupied(det.alpha, [&](int k) { add_occupied(0, p, 0, k, value); });
        for_each_occupied(det.beta, [&](int k) { add_occupied(spin, p, 1, k, value); });
      });
  }

  // Adds a single excitation of `spin`; `other` is the string of the opposite spin.
  template <int W>
  GPUCI_INLINE void add_single(int spin, Single e, String<W> bra, String<W> other,
                               u64 weight) const {
    const u64 value = negated_if(weight, e.parity);
    add(one + (spin * norb + e.p) * norb + e.q, value);
    if (!same) return;
    for_each_occupied(other, [&](int k) {
      spin ? add_mixed(k, k, e.p, e.q, value) : add_mixed(e.p, e.q, k, k, value);
    });
    for_each_occupied(bra, [&](int k) {
      if (k == e.p) return;
      const i64 created = couple(k < e.p ? k : e.p, k < e.p ? e.p : k);
      const i64 annihilated = couple(k < e.q ? k : e.q, k < e.q ? e.q : k);
      add_same(spin, created, annihilated, negated_if(value, (k < e.p) != (k < e.q)));
    });
  }

  GPUCI_INLINE void add_opposite(Double e, u64 weight) const {
    add_mixed(e.p, e.q, e.r, e.s, negated_if(weight, e.parity));
  }

  GPUCI_INLINE void add_double(int spin, Double e, u64 weight) const {
    add_same(spin, couple(e.p, e.r), couple(e.q, e.s), negated_if(weight, e.parity));
  }

  // Adds two determinants that differ in at most two electrons, all of `spin`. With `half`, the
  // caller adds the adjoint later, so the diagonal gets half its weight.
  template <int W>
  GPUCI_INLINE void add_pair(int spin, Determinant<W> bra, String<W> ket, double weight,
                             bool half) const {
    const String<W> own = spin ? bra.beta : bra.alpha, other = spin ? bra.alpha : bra.beta;
    const int level = excitation_level(own, ket);
    if (level == 2) return add_double(spin, double_between(own, ket), to_fixed(weight));
    if (level) return add_single(spin, single_between(own, ket), own, other, to_fixed(weight));
    if (!spin) add_diagonal(bra, to_fixed(half ? weight / 2 : weight));
  }

  // Adds an opposite-spin double excitation. `both` is the sum of an alpha and a beta link
  // (links.h) whose orbital pairs are numbered p * norb + q.
  GPUCI_INLINE void add_linked(Link both, u64 weight) const {
    add(mixed + link_index(both), negated_if(weight, link_parity(both)));
  }
};

}  // namespace gpuci
#endif

// What a pair of determinants adds to the density matrices: the Slater-Condon rules, transposed.
#ifndef GPUCI_RDM_H
#define GPUCI_RDM_H
#include "links.h"

namespace gpuci {

// Sums are 64-bit fixed-point numbers. Integers add to the same total in any order, so threads
// may share them and results still repeat. The caller scales x so that no sum passes 2^62.
GPUCI_INLINE u64 to_fixed(double x) { return (u64)(i64)(x + with_parity(0.5, bits_of(x) >> 63)); }
GPUCI_INLINE u64 negated_if(u64 value, u64 parity) { return (value ^ (0 - parity)) + parity; }

// The arrays of gpuci.backends.density.Density. Add()(address, value) adds to one sum.
template <class Add>
struct DensitySums {
  u64* one;    // [spin][p][q]
  u64* same;   // [spin][p < r][q < s], or null for the one-particle density alone
  u64* mixed;  // [p][q][r][s]
  int norb;
  Add add;

  GPUCI_INLINE static int couple(int low, int high) { return high * (high - 1) / 2 + low; }

  GPUCI_INLINE void add_same(int spin, int created, int annihilated, u64 value) const {
    const i64 couples = couple(0, norb);
    add(same + (spin * couples + created) * couples + annihilated, value);
  }

  // <p+ k+ k q> for each electron k of the other spin.
  template <int W>
  GPUCI_INLINE void add_spectators(int spin, int p, int q, String<W> other, u64 value) const {
    const i64 pairs = norb * norb, pq = p * norb + q;
    u64* first = mixed + (spin ? pq : pq * pairs);
    const i64 step = (norb + 1) * (spin ? pairs : 1);
    for_each_occupied(other, [&](int k) { add(first + k * step, value); });
  }

  template <int W>
  GPUCI_INLINE void add_diagonal(Determinant<W> det, u64 value) const {
    for (int spin = 0; spin < 2; ++spin) {
      const String<W> own = spin ? det.beta : det.alpha;
      for_each_occupied(own, [&](int p) {
        add(one + (spin * norb + p) * (i64)norb + p, value);
        if (!same) return;
        if (!spin) add_spectators(0, p, p, det.beta, value);
        for_each_occupied(own, [&](int k) {
          if (k < p) add_same(spin, couple(k, p), couple(k, p), value);
        });
      });
    }
  }

  // One electron of `spin` moves; `other` is the string of the opposite spin.
  template <int W>
  GPUCI_INLINE void add_single(int spin, String<W> bra, String<W> ket, String<W> other,
                               u64 weight) const {
    const Single e = single_between(bra, ket);
    const u64 value = negated_if(weight, e.parity);
    add(one + (spin * norb + e.p) * (i64)norb + e.q, value);
    if (!same) return;
    add_spectators(spin, e.p, e.q, other, value);
    for_each_occupied(bra, [&](int k) {
      if (k == e.p) return;
      const int created = k < e.p ? couple(k, e.p) : couple(e.p, k);
      const int annihilated = k < e.q ? couple(k, e.q) : couple(e.q, k);
      add_same(spin, created, annihilated, negated_if(value, (k < e.p) != (k < e.q)));
    });
  }

  template <int W>
  GPUCI_INLINE void add_double(int spin, String<W> bra, String<W> ket, u64 weight) const {
    const Double e = double_between(bra, ket);
    add_same(spin, couple(e.p, e.r), couple(e.q, e.s), negated_if(weight, e.parity));
  }

  // `both` joins an alpha and a beta link whose pair index is p * norb + q.
  GPUCI_INLINE void add_linked(Link both, u64 weight) const {
    add(mixed + link_index(both), negated_if(weight, link_parity(both)));
  }
};

}  // namespace gpuci
#endif

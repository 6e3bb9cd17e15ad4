// For a CI vector c over a list of determinants, <S^2> = Sz (Sz + 1) + |S+ c|^2. This file computes
// the last term without forming S+ c.
#ifndef GPUCI_SPIN_H
#define GPUCI_SPIN_H
#include "bits.h"

namespace gpuci {

// This stands for `det` with the spins in orbitals p and q swapped. With p = q it is unchanged.
template <int W>
struct Swapped {
  Determinant<W> det;
  int p, q;

  GPUCI_INLINE u64 toggled(int w) const {
    return (u64)(p >> 6 == w) << (p & 63) ^ (u64)(q >> 6 == w) << (q & 63);
  }

  GPUCI_INLINE u32 hash() const {
    const auto mixed = [](u64 x) { return (x ^ x >> 32) * 0x9E3779B97F4A7C15ull; };
    u64 x = 0;
    for (int w = 0; w < det.alpha.words(); ++w)
      x = mixed(mixed(x ^ det.alpha[w] ^ toggled(w)) ^ det.beta[w] ^ toggled(w));
    return (u32)(mixed(x) >> 32);
  }

  GPUCI_INLINE bool equals(Determinant<W> other) const {
    u64 differs = 0;
    for (int w = 0; w < det.alpha.words(); ++w)
      differs |=
          (det.alpha[w] ^ toggled(w) ^ other.alpha[w]) | (det.beta[w] ^ toggled(w) ^ other.beta[w]);
    return !differs;
  }
};

// This hash table finds the row of a determinant in a list. It must have more slots than the list
// has rows, and every slot must start as -1.
struct RowTable {
  DeterminantList dets;
  i32* rows;
  u32 slots;

  // claim(slot, row) must atomically store the row if the slot is empty, and return whether it was.
  template <int W, class Claim>
  GPUCI_INLINE void insert(i64 row, Claim claim) const {
    u32 slot = first_slot(Swapped<W>{dets.at<W>(row), 0, 0});
    while (!claim(rows + slot, (i32)row)) slot = next_slot(slot);
  }

  // Returns the row of a determinant, or -1 if it is not in the list.
  template <int W>
  GPUCI_INLINE i32 find(Swapped<W> det) const {
    u32 slot = first_slot(det);
    while (rows[slot] >= 0 && !det.equals(dets.at<W>(rows[slot]))) slot = next_slot(slot);
    return rows[slot];
  }

  // Returns one element of a vector x with Re <c|x> = |S+ c|^2. Each pair of determinants that
  // differ by one swap of spins is taken in one order only, at twice its weight.
  template <int W, class T>
  GPUCI_INLINE T raising_term(i64 row, const T* c) const {
    const Determinant<W> det = dets.at<W>(row);
    T swaps{};
    for_each_only_in(det.alpha, det.beta, [&](int p) {
      for_each_only_in(det.beta, det.alpha, [&](int q) {
        const i32 other = q < p ? find(Swapped<W>{det, p, q}) : -1;
        if (other < 0) return;
        // Both electrons pass those between q and p. The count includes the beta electron in q,
        // which supplies the minus sign of the exchange.
        const int passed = electrons_below(det.alpha, p) - electrons_below(det.alpha, q) +
                           electrons_below(det.beta, p) - electrons_below(det.beta, q);
        swaps += with_parity(c[other], passed & 1);
      });
    });
    return (double)excitation_level(det.beta, det.alpha) * c[row] + 2.0 * swaps;
  }

 private:
  template <int W>
  GPUCI_INLINE u32 first_slot(Swapped<W> det) const {
    return (u32)((u64)det.hash() * slots >> 32);
  }
  GPUCI_INLINE u32 next_slot(u32 slot) const { return slot + 1 == slots ? 0 : slot + 1; }

  template <int W, class Visit>
  static GPUCI_INLINE void for_each_only_in(String<W> a, String<W> b, Visit visit) {
    for (int w = 0; w < a.words(); ++w)
      for (u64 rest = a[w] & ~b[w]; rest; rest &= rest - 1) visit(64 * w + lowest_bit(rest));
  }
};

}  // namespace gpuci
#endif

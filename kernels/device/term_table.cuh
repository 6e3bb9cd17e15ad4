// This hash table holds the target determinants of heat-bath screening (../select.h), and their
// combined terms. Sums are in fixed point, so that integer atomics give the same bits in any order
// of threads.
#pragma once
#include "../select.h"
#include "warp.cuh"

namespace gpuci {

template <int W>
struct Target {
  Bits<W> alpha, beta;

  static GPUCI_INLINE Target load(DeterminantList list, i64 row) {
    return {Bits<W>::load(list.alpha, row, list.words), Bits<W>::load(list.beta, row, list.words)};
  }
  GPUCI_INLINE Determinant<W> view() const { return {alpha.view(), beta.view()}; }
  GPUCI_INLINE u64 hash() const { return scrambled(beta.hash(scrambled(alpha.hash()))); }
};

// A recipe names a determinant by a row of the sources and two pairs of orbitals to toggle, or by a
// row of the variational space. It takes one word however many orbitals there are, so that one
// compare-and-swap can claim a hash slot. No recipe is zero, which marks an empty slot.
struct Recipe {
  // This `kind` marks a row of the space. Any other counts the pairs that act on the beta string.
  static constexpr int inside = 3;
  u64 code;

  static GPUCI_INLINE Recipe of(i64 row, int kind, u32 first, u32 second) {
    return {(u64)(row + 1) << 38 | (u64)kind << 36 | narrow(first) << 18 | narrow(second)};
  }
  GPUCI_INLINE i64 row() const { return (i64)(code >> 38) - 1; }
  GPUCI_INLINE int kind() const { return (int)(code >> 36) & 3; }
  GPUCI_INLINE bool is_single() const { return !(code >> 18 & 0x3FFFF); }

  template <int W>
  GPUCI_INLINE Target<W> applied_to(Target<W> det) const {
    // Toggling orbital 0 twice does nothing, which spares the lanes a branch.
    const u32 first = (u32)(code >> 18) & 0x3FFFF, second = (u32)code & 0x3FFFF;
    return {toggled(toggled(det.alpha, kind() < 2 ? first : 0), kind() < 1 ? second : 0),
            toggled(toggled(det.beta, kind() < 2 ? 0 : first), kind() < 1 ? 0 : second)};
  }

 private:
  static GPUCI_INLINE u64 narrow(u32 pair) {
    return first_orbital(pair) | second_orbital(pair) << 9;
  }
  template <int W>
  static GPUCI_INLINE Bits<W> toggled(Bits<W> string, u32 pair) {
    return string.toggled(pair & 511, pair >> 9);
  }
};

// The table holds the determinants whose alpha string has a string_hash from `first_hash` to
// `last_hash`, and whose own hash is `share` modulo `shares`, a power of two.
struct TermTable {
  static constexpr int most_probes = 96;

  DeterminantList space, sources;
  // Each slot has a recipe and `parts` sums, two if complex. They are adjacent so that one memory
  // access serves them, since random access limits the speed.
  GPUCI_NULLABLE u64* words;
  i32* overflowed;
  i64 slots;
  u32 first_hash, last_hash, share, shares;
  int parts;
  int combine;
  double unit;  // This is the value of one unit of the fixed-point sums.

  GPUCI_INLINE u64* recipe(i64 slot) const { return words + slot * (1 + parts); }
  GPUCI_INLINE u64* sums(i64 slot) const { return recipe(slot) + 1; }
  GPUCI_INLINE bool covers_all() const { return shares == 1 && last_hash - first_hash == ~0u; }
  template <int W>
  GPUCI_INLINE bool covers(Target<W> det) const {
    return string_hash(det.alpha) - first_hash <= last_hash - first_hash &&
           ((u32)det.hash() & (shares - 1)) == share;
  }

  template <int W>
  GPUCI_INLINE Target<W> target(Recipe recipe) const {
    const bool inside = recipe.kind() == Recipe::inside;
    return recipe.applied_to(Target<W>::load(inside ? space : sources, recipe.row()));
  }

  // Finds or claims the slot of a determinant. Returns -1 if the determinant is in the space or the
  // table is too full.
  template <int W>
  GPUCI_INLINE i64 claim(Recipe recipe, Target<W> det) const {
    i64 slot = (i64)((det.hash() >> 32) * slots >> 32);
    for (int probe = 0; probe < most_probes; ++probe) {
      const Recipe held{atomicCAS(this->recipe(slot), 0ull, recipe.code)};
      if (!held.code) return slot;
      const Target<W> other = target<W>(held);
      if (other.alpha == det.alpha && other.beta == det.beta)
        return held.kind() == Recipe::inside ? -1 : slot;
      if (++slot == slots) slot = 0;
    }
    atomicOr(overflowed, 1);
    return -1;
  }

  template <class T>
  GPUCI_INLINE void add(i64 slot, T term) const {
    if (combine == largest_square)
      atomicMax(sums(slot), bits_of(squared(term)));
    else if (combine == sum_of_squares)
      add_fixed(sums(slot), squared(term));
    else
      add_fixed(sums(slot), term);
  }

  // Returns the numerator of the second-order term: |sum of terms|^2, or the sum of their squares.
  GPUCI_INLINE double numerator(i64 slot) const {
    const double re = (double)(i64)sums(slot)[0] * unit;
    const double im = parts == 2 ? (double)(i64)sums(slot)[1] * unit : 0.0;
    // The fma is explicit, so that the last bit does not depend on what the compiler fuses.
    return combine == coherent_sum ? fma(re, re, im * im) : re;
  }

 private:
  GPUCI_INLINE void add_fixed(u64* sum, double x) const { atomicAdd(sum, to_fixed(x / unit)); }
  GPUCI_INLINE void add_fixed(u64* sum, Complex x) const {
    add_fixed(sum, x.re), add_fixed(sum + 1, x.im);
  }
};

}  // namespace gpuci

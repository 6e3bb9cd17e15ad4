// Heat-bath screening: the terms <a|H|i> c_i that reach a determinant a outside a space, found
// without looking at the small ones, and the second-order energy that they give.
#ifndef GPUCI_SELECT_H
#define GPUCI_SELECT_H
#include "slater.h"

namespace gpuci {

constexpr int max_string_words = 6;  // Two-electron tables stop at 361 orbitals.

// A string by value, padded with zeros to W words.
template <int W>
struct Bits {
  u64 word[W];

  static GPUCI_INLINE Bits load(const u64* rows, i64 row, int words) {
    Bits bits;
    for (int w = 0; w < W; ++w)
      bits.word[w] = W == 1 ? rows[row] : w < words ? rows[row * words + w] : 0;
    return bits;
  }
  GPUCI_INLINE void store(u64* rows, i64 row, int words) const {
    for (int w = 0; w < W; ++w)
      if (w < words) rows[row * words + w] = word[w];
  }
  GPUCI_INLINE String<W> view() const { return String<W>(word, 0, W); }
  GPUCI_INLINE int has(int p) const { return (int)(word[W == 1 ? 0 : p >> 6] >> (p & 63)) & 1; }

  GPUCI_INLINE Bits toggled(int p, int q) const {
    Bits bits = *this;
    bits.word[W == 1 ? 0 : p >> 6] ^= 1ull << (p & 63);
    bits.word[W == 1 ? 0 : q >> 6] ^= 1ull << (q & 63);
    return bits;
  }

  // Bit p is the parity of the number of electrons below orbital p.
  GPUCI_INLINE Bits odd_below() const {
    Bits bits;
    u64 carry = 0;
    for (int w = 0; w < W; ++w) {
      const u64 odd = odd_count_through(word[w]) ^ (0 - carry);
      carry = odd >> 63;
      bits.word[w] = odd ^ word[w];
    }
    return bits;
  }

  // Only the high bits of the result are well mixed.
  GPUCI_INLINE u64 hash(u64 seed = 0) const {
    for (int w = 0; w < W; ++w)
      seed = ((seed << 29 | seed >> 35) ^ word[w]) * 0x9E3779B97F4A7C15ull;
    return seed;
  }

  GPUCI_INLINE bool operator==(const Bits& other) const {
    u64 differs = 0;
    for (int w = 0; w < W; ++w) differs |= word[w] ^ other.word[w];
    return !differs;
  }
};

// Spreads the high bits of a hash over all of them, so that any part can be used on its own.
GPUCI_INLINE u64 scrambled(u64 hash) {
  hash = (hash ^ hash >> 32) * 0xBF58476D1CE4E5B9ull;
  return hash ^ hash >> 29;
}

// The 32-bit hash of an alpha string, by which the terms of a sum are divided. Checkpoints store
// such hashes, so a change needs a new HASH_VERSION in gpuci/backends/heat_bath.py.
template <int W>
GPUCI_INLINE u32 string_hash(Bits<W> alpha) {
  return (u32)(scrambled(alpha.hash()) >> 32);
}

// Two orbitals in 32 bits. In a move, the first gains the electron that the second loses.
GPUCI_INLINE u32 orbital_pair(int first, int second) { return (u32)first | (u32)second << 16; }
GPUCI_INLINE int first_orbital(u32 pair) { return (int)(pair & 0xFFFF); }
GPUCI_INLINE int second_orbital(u32 pair) { return (int)(pair >> 16); }

// The arrays of gpuci.backends.heat_bath.SortedExcitations: lists of orbital pairs by falling
// |value|.
template <class T>
struct SortedExcitations {
  const i64* start;
  const u32* orbitals;
  const T* values;
  GPUCI_NULLABLE const double* alpha_bounds;
  int norb, pairs;
  int spin_free;
  int either_way;  // A beta move stands for its reverse too.

  // List pair(p, q) holds the beta moves that go with an alpha move. The others follow.
  GPUCI_INLINE int single_list(int spin, int hole) const { return pairs + spin * norb + hole; }
  GPUCI_INLINE int double_list(int spin, int low, int high) const {
    const int skipped = spin && !spin_free ? norb * (norb - 1) / 2 : 0;
    return pairs + 2 * norb + skipped + high * (high - 1) / 2 + low;
  }

  GPUCI_INLINE bool reaches(int list, double cutoff) const {
    return start[list] < start[list + 1] && exceeds(values[start[list]], cutoff);
  }

  // How many entries of the list exceed the cutoff.
  GPUCI_INLINE int count_above(int list, double cutoff) const {
    const T* first = values + start[list];
    int low = 0, high = (int)(start[list + 1] - start[list]);
    while (low < high) {
      const int middle = (low + high) / 2;
      if (exceeds(first[middle], cutoff))
        low = middle + 1;
      else
        high = middle;
    }
    return low;
  }
};

template <int W>
GPUCI_INLINE int allows_move(Bits<W> string, u32 pair, int either_way) {
  const int to = string.has(first_orbital(pair)), from = string.has(second_orbital(pair));
  return (to ^ from) & (from | either_way);
}

template <int W>
GPUCI_INLINE int both_empty(Bits<W> string, u32 pair) {
  return 1 ^ (string.has(first_orbital(pair)) | string.has(second_orbital(pair)));
}

// The parity of an allowed move; `odd` is string.odd_below().
template <int W>
GPUCI_INLINE int move_parity(Bits<W> string, Bits<W> odd, u32 pair) {
  const int p = first_orbital(pair), q = second_orbital(pair);
  return odd.has(p) ^ odd.has(q) ^ string.has(p < q ? p : q);
}

// What the holes, or the particles, add to the parity of a same-spin double; `odd` is
// odd_below() of the electrons that stay.
template <int W>
GPUCI_INLINE int pair_parity(Bits<W> odd, u32 pair) {
  return odd.has(first_orbital(pair)) ^ odd.has(second_orbital(pair));
}

// How the terms that reach one determinant are combined.
enum Combine { largest_square = 0, coherent_sum = 1, sum_of_squares = 2 };

GPUCI_INLINE double squared(double x) { return x * x; }
GPUCI_INLINE double squared(Complex x) { return x.re * x.re + x.im * x.im; }

// Tables.occupation_energies: <D|H|D> = e.n + n.V.n / 2 over spin-orbitals, alpha first.
struct OccupationEnergies {
  const double* single;
  const double* paired;
  int norb;

  GPUCI_INLINE const double* row(int spin, int p, int other_spin) const {
    return paired + (spin * norb + p) * 2 * norb + other_spin * norb;
  }

  // The energy of one spin's electrons, given that of each orbital as level(p).
  template <int W, class Level>
  GPUCI_INLINE double of_string(int spin, Bits<W> string, Level level) const {
    double sum = 0;
    for (int w = 0; w < W; ++w)
      while (string.word[w]) {
        const int p = 64 * w + lowest_bit(string.word[w]);
        string.word[w] &= string.word[w] - 1;
        const double* with = row(spin, p, spin);
        double part = level(p);
        for_each_occupied(string.view(), [&](int q) { part += with[q]; });
        sum += part;
      }
    return sum;
  }

  template <int W>
  GPUCI_INLINE double of_alpha(Bits<W> alpha) const {
    return of_string(0, alpha, [&](int p) { return single[p]; });
  }

  // The energy of a beta electron in p, in the field of the alpha electrons.
  template <int W>
  GPUCI_INLINE double beta_level(Bits<W> alpha, int p) const {
    const double* with = row(1, p, 0);
    double level = single[norb + p];
    for_each_occupied(alpha.view(), [&](int q) { level += with[q]; });
    return level;
  }
};

// numerator / gap; infinite where a coupled determinant is degenerate with the state.
GPUCI_INLINE double second_order_term(double numerator, double gap) {
  if (exceeds(gap, 1e-10)) return numerator / gap;
  return numerator > 1e-20 ? double_from(0x7FFull << 52) : 0.0;
}

}  // namespace gpuci
#endif

// Excitation levels, excited orbitals and fermionic signs of strings. A string is the occupied
// orbitals of one spin, stored as bits in one or more 64-bit words.
#ifndef GPUCI_BITS_H
#define GPUCI_BITS_H
#include "portable.h"

namespace gpuci {

// A String refers to one row of an (N, words) array of strings. Throughout the kernels, W is the
// number of words, or 0 if that is known only at run time.
template <int W>
struct String {
  const u64* data;
  int count;
  GPUCI_INLINE String(const u64* rows, i64 row, int words)
      : data(rows + row * (W ? W : words)), count(words) {}
  GPUCI_INLINE int words() const { return W ? W : count; }
  GPUCI_INLINE u64 operator[](int word) const { return data[word]; }
};

// A string of one word is held by value, so that it stays in a register.
template <>
struct String<1> {
  u64 value;
  GPUCI_INLINE String(const u64* rows, i64 row, int) : value(rows[row]) {}
  GPUCI_INLINE int words() const { return 1; }
  GPUCI_INLINE u64 operator[](int) const { return value; }
};

template <int W>
struct Determinant {
  String<W> alpha, beta;
};

struct DeterminantList {
  const u64* alpha;
  const u64* beta;
  i64 size;
  int words;

  template <int W>
  GPUCI_INLINE Determinant<W> at(i64 row) const {
    return {String<W>(alpha, row, words), String<W>(beta, row, words)};
  }
};

template <int W>
GPUCI_INLINE int electron_count(String<W> a) {
  int count = 0;
  for (int w = 0; w < a.words(); ++w) count += popcount(a[w]);
  return count;
}

// The excitation level is the number of orbitals that are occupied in a but not in b.
template <int W>
GPUCI_INLINE int excitation_level(String<W> a, String<W> b) {
  int level = 0;
  for (int w = 0; w < a.words(); ++w) level += popcount(a[w] & ~b[w]);
  return level;
}

template <int W>
GPUCI_INLINE int excitation_level(Determinant<W> a, Determinant<W> b) {
  return excitation_level(a.alpha, b.alpha) + excitation_level(a.beta, b.beta);
}

// These two return the lowest and the highest orbital occupied in a but not in b, which must exist.
template <int W>
GPUCI_INLINE int lowest_only_in(String<W> a, String<W> b) {
  int w = 0;
  while (w + 1 < a.words() && !(a[w] & ~b[w])) ++w;
  return 64 * w + lowest_bit(a[w] & ~b[w]);
}

template <int W>
GPUCI_INLINE int highest_only_in(String<W> a, String<W> b) {
  int w = a.words() - 1;
  while (w > 0 && !(a[w] & ~b[w])) --w;
  return 64 * w + highest_bit(a[w] & ~b[w]);
}

// Creating or annihilating an electron in `orbital` gives the sign (-1)^electrons_below.
template <int W>
GPUCI_INLINE int electrons_below(String<W> a, int orbital) {
  const int last = W == 1 ? 0 : orbital >> 6;
  int count = popcount(a[last] & ((1ull << (orbital & 63)) - 1));
  for (int w = 0; w < last; ++w) count += popcount(a[w]);
  return count;
}

// Calls visit(orbital) for each occupied orbital, in ascending order.
template <int W, class Visit>
GPUCI_INLINE void for_each_occupied(String<W> a, Visit visit) {
  for (int w = 0; w < a.words(); ++w)
    for (u64 rest = a[w]; rest; rest &= rest - 1) visit(64 * w + lowest_bit(rest));
}

// Bit p of the result is set if bits 0 to p of `word` hold an odd number of electrons.
GPUCI_INLINE u64 odd_count_through(u64 word) {
  for (int shift = 1; shift < 64; shift *= 2) word ^= word << shift;
  return word;
}

// Returns the parity of the permutation that brings a and b to maximum coincidence, at any
// excitation level. Each orbital that is occupied in only one of them passes the shared orbitals
// below it. `shared_parity` carries the parity of the shared count from word to word.
template <int W>
GPUCI_INLINE int passing_parity(String<W> a, String<W> b, u64& shared_parity) {
  u64 passes = 0;
  for (int w = 0; w < a.words(); ++w) {
    const u64 odd_below = odd_count_through(a[w] & b[w]) ^ (0 - shared_parity);
    shared_parity = odd_below >> 63;
    passes ^= odd_below & (a[w] ^ b[w]);
  }
  return popcount(passes) & 1;
}

template <int W>
GPUCI_INLINE int excitation_phase(Determinant<W> a, Determinant<W> b) {
  u64 shared_parity = 0;
  const int alpha = passing_parity(a.alpha, b.alpha, shared_parity);
  return 1 - 2 * (alpha ^ passing_parity(a.beta, b.beta, shared_parity));
}

// The single excitation from q to p has <bra| p+ q |ket> = (-1)^parity.
struct Single {
  int p, q, parity;
};

// The double excitation has <bra| p+ r+ s q |ket> = (-1)^parity, with p < r and q < s.
struct Double {
  int p, q, r, s, parity;
};

template <int W>
GPUCI_INLINE Single single_between(String<W> bra, String<W> ket) {
  const int p = lowest_only_in(bra, ket), q = lowest_only_in(ket, bra);
  return {p, q, (electrons_below(bra, p) + electrons_below(ket, q)) & 1};
}

template <int W>
GPUCI_INLINE Double double_between(String<W> bra, String<W> ket) {
  const Single low = single_between(bra, ket);
  const int r = highest_only_in(bra, ket), s = highest_only_in(ket, bra);
  return {low.p, low.q, r, s, (low.parity + electrons_below(bra, r) + electrons_below(ket, s)) & 1};
}

}  // namespace gpuci
#endif

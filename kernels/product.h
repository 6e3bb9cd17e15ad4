// An operator on a product space, in factors:
//
//   sigma = H_alpha C + C H_beta^T + sum (pq|rs) E_alpha[pq] C E_beta[rs]^T
//
// C has a row per alpha string and a column per beta string, and E[pq] is the matrix of p+ q over
// the strings of one spin. gpuci/backends/factors.py and layout.py make the arrays.
#ifndef GPUCI_PRODUCT_H
#define GPUCI_PRODUCT_H
#include "links.h"

namespace gpuci {

// Single replacements, sorted by slot and then by bra string. A slot holds the orbital pairs of
// one symmetry label, so integrals couple the two spins only within a slot. A link's index is a
// place in `pairs`. In slot 0, a string's first `electrons` links are its own p+ p.
struct StringLinks {
  const Link* links;
  const i64* link_start;
  const i32* pairs;
  const i64* pair_start;
  i64 strings;
  i64 electrons;

  GPUCI_INLINE i64 begin(int slot, i64 string) const { return link_start[slot * strings + string]; }
  GPUCI_INLINE i64 end(int slot, i64 string) const { return begin(slot, string + 1); }
};

// Alpha links that read the same row of C: one replacement, or all p+ p of a string together.
struct AlphaTerm {
  const Link* links;
  int count;

  GPUCI_INLINE i32 source() const { return link_target(links[0]); }
};

// The terms of one row in one slot.
struct AlphaTerms {
  const Link* links;
  int size, first_count;

  GPUCI_INLINE AlphaTerms(const StringLinks& alpha, int slot, i64 row)
      : links(alpha.links + alpha.begin(slot, row)),
        size((int)(alpha.end(slot, row) - alpha.begin(slot, row))),
        first_count(slot || !size ? 1 : (int)alpha.electrons) {
    size -= first_count - 1;
  }

  GPUCI_INLINE AlphaTerm operator[](int term) const {
    return term ? AlphaTerm{links + first_count + term - 1, 1} : AlphaTerm{links, first_count};
  }
};

// (pq|rs) between the spins, with the alpha pair as the row.
template <class T>
struct MixedTable {
  const T* values;
  i64 pairs;

  GPUCI_INLINE const T* row(const StringLinks& alpha, Link link) const {
    return values + alpha.pairs[link_index(link)] * pairs;
  }

  // The coefficient of E_beta[beta_pair] in a term.
  GPUCI_INLINE T weight(const StringLinks& alpha, AlphaTerm term, i32 beta_pair) const {
    T sum{};
    for (int k = 0; k < term.count; ++k)
      sum += with_parity(row(alpha, term.links[k])[beta_pair], link_parity(term.links[k]));
    return sum;
  }
};

// H_alpha or H_beta, in CSR form.
template <class T>
struct SpinMatrix {
  const i64* row_start;
  const i32* columns;
  const T* values;
};

// Row i of a block covers the beta strings from first[i], `columns[i]` of them, and a vector stores
// the first width(i). Under spin flip (flip = 1 or -1) the others follow from C = flip C^T.
struct BlockLayout {
  const i64* first;
  const i64* columns;
  const i64* offset;
  const i64* alpha_order;  // The caller's position of each string.
  const i64* beta_order;
  i64 beta_strings;
  i64 flip;

  GPUCI_INLINE i64 width(i64 row) const { return offset[row + 1] - offset[row]; }
  GPUCI_INLINE i64 coordinate(i64 alpha, i64 beta) const {
    return offset[alpha] + beta - first[alpha];
  }
  GPUCI_INLINE i64 position(i64 alpha, i64 beta) const {
    return alpha_order[alpha] * beta_strings + beta_order[beta];
  }
};

// Consecutive strings of one class.
struct RowRange {
  i64 begin, end;
};

// A row whose columns from `split` on, a multiple of 64 or the row's end, are stored elsewhere.
template <class T>
struct SplitRow {
  const T *head, *tail;
  i64 split;

  GPUCI_INLINE const T* at(i64 column) const {
    return column < split ? head + column : tail + (column - split);
  }
};

// The rows of C. Under spin flip, what the vector lacks of them is in a mirror. C is zero, and is
// not read, outside the beta strings from `left` to `right`, which lie at the edges of tiles.
template <class T>
struct SourceRows {
  const T *vector, *mirror;
  const i64 *offset, *mirror_offset, *split;
  i64 left, right;

  // The columns of a row that may be read; `end` is at most `begin` if there are none.
  GPUCI_INLINE RowRange present(const BlockLayout& layout, i64 row) const {
    const i64 first = layout.first[row], columns = layout.columns[row];
    return {left > first ? left - first : 0, right - first < columns ? right - first : columns};
  }

  GPUCI_INLINE SplitRow<T> operator[](i64 row) const {
    return {vector + offset[row], mirror + mirror_offset[row], split[row]};
  }
  GPUCI_INLINE i64 mirror_place(i64 row, i64 column) const {
    return mirror_offset[row] + column - split[row];
  }
};

// The terms of a product. The first needs only a row's own elements of C, and is written to the
// result: C H_beta^T + shift C. The others are added.
constexpr int own_terms = 1, other_terms = 2;

constexpr double root_half = 0.70710678118654752440;

// The coordinate (alpha, beta) of a whole vector's projection on the block.
template <class T>
GPUCI_INLINE T compressed(const BlockLayout& layout, const T* whole, i64 alpha, i64 beta) {
  const T value = whole[layout.position(alpha, beta)];
  if (!layout.flip || alpha == beta) return value;
  return root_half * (value + with_parity(whole[layout.position(beta, alpha)], layout.flip < 0));
}

// Adds `value` times the basis vector of coordinate (alpha, beta) to a whole vector.
template <class T>
GPUCI_INLINE void add_expanded(const BlockLayout& layout, T* whole, i64 alpha, i64 beta, T value) {
  if (layout.flip && alpha != beta) {
    value = root_half * value;
    whole[layout.position(beta, alpha)] += with_parity(value, layout.flip < 0);
  }
  whole[layout.position(alpha, beta)] += value;
}

// Under spin flip the kernels multiply sqrt(2) C, since a vector stores that below the diagonal.
// This is its element (alpha, beta), wherever it lies.
template <class T>
GPUCI_INLINE T unfolded(const BlockLayout& layout, const T* vector, i64 alpha, i64 beta) {
  if (beta > alpha) return with_parity(vector[layout.coordinate(beta, alpha)], layout.flip < 0);
  if (beta < alpha) return vector[layout.coordinate(alpha, beta)];
  return layout.flip < 0 ? T{} : 2 * root_half * vector[layout.coordinate(alpha, beta)];
}

// The factor that turns an element of the product of that matrix into a coordinate.
GPUCI_INLINE double folding_factor(const BlockLayout& layout, i64 alpha, i64 beta) {
  return layout.flip && alpha == beta ? root_half : 1.0;
}

// The real diagonal: each string's own energy, and the Coulomb energy between the two.
struct StringEnergies {
  const double* own;
  const i32* occupied;  // (strings, electrons)
  i64 electrons;

  // The sum of values[stride * p] over the string's orbitals.
  GPUCI_INLINE double sum_occupied(i64 string, const double* values, i64 stride) const {
    double sum = 0;
    for (i64 k = 0; k < electrons; ++k) sum += values[stride * occupied[string * electrons + k]];
    return sum;
  }
};

}  // namespace gpuci
#endif

// A block of a product space as the host kernels see it, and the passes of one product.
#pragma once
#include <vector>

#include "parallel.h"
#include "product_lanes.h"
#include "product_tiles.h"

namespace gpuci {

// A full set of strings, grouped by parent: what is left when one electron is removed.
struct Families {
  const i32* children;  // (count, size), sorted by the lowest child
  const i32* orbitals;  // (count, size): the orbital that each child adds, ascending
  i64 count;
  int size;
};

template <class T>
struct ProductBlock {
  BlockLayout layout;
  std::vector<RowRange> classes;  // Only those with stored columns.
  StringLinks alpha, beta;
  int slots;
  const i32* schedule;  // The rows of each class, ordered so that neighbours have alike links.
  const LinkRuns* runs;
  Families families;  // Of the beta strings; none unless the set is full.
  MixedTable<T> mixed;
  SpinMatrix<T> alpha_matrix, beta_matrix;

  // Pieces of at most `step` rows, the last ones first since spin flip makes those the longest.
  std::vector<RowRange> pieces(i64 step) const {
    std::vector<RowRange> found;
    for (const RowRange rows : classes)
      for (i64 begin = rows.begin; begin < rows.end; begin += step)
        found.push_back({begin, std::min(begin + step, rows.end)});
    if (layout.flip) std::reverse(found.begin(), found.end());
    return found;
  }

  i64 most_columns() const {
    return *std::max_element(layout.columns, layout.columns + alpha.strings);
  }
};

// Every pass gives each element of `out` one writer and an order of summation that does not
// depend on the threads.

// out = the term that couples the spins.
template <class T>
void write_cross_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, T* out);

// The same, faster; it returns false and does nothing if the block has no families that suit.
bool write_cross_term_by_families(Job& job, const ProductBlock<double>& block,
                                  const SourceRows<double>& c, double* out);

// out += (H_alpha + shift) C + C H_beta^T
template <class T>
void add_same_spin_terms(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c,
                         double shift, T* out);

}  // namespace gpuci

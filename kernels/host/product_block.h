// A block of a product space as the host kernels see it, and the passes of one product.
#pragma once
#include <vector>

#include "parallel.h"
#include "product_lanes.h"
#include "product_tiles.h"

namespace gpuci {

// Job::run_workers, but on the calling thread alone if the work is too small to share.
template <class MakeWorker>
void run_tasks(Job& job, i64 count, bool is_small, MakeWorker make_worker) {
  const i64 each = is_small ? count : 1;
  job.run_workers(is_small ? 1 : count, [&] {
    return [each, worker = make_worker()](i64 task) mutable {
      for (i64 i = 0; i < each; ++i) worker(task + i);
    };
  });
}

// A full set of strings, grouped by parent: what is left when one electron is removed.
struct FullFamilies {
  const i32* children;  // (count, size), sorted by the lowest child
  const i32* orbitals;  // (count, size): the orbital that each child adds, ascending
  i64 count;
  int size;
};

template <class T>
struct ProductBlock {
  BlockLayout layout;
  std::vector<RowRange> classes;  // Only those with stored columns.
  std::vector<i32> rows;  // Those with stored columns, ordered so that neighbours have alike links.
  StringLinks alpha, beta;
  int slots;
  const LinkRuns* runs;
  FullFamilies families;  // Of the beta strings; none unless the set is full.
  MixedTable<T> mixed;
  const BandedMatrix *alpha_matrix, *beta_matrix;

  // Pieces of at most `step` rows of one class, longest first under spin flip.
  std::vector<Span<i32>> pieces(i64 step) const {
    std::vector<Span<i32>> found;
    for (const i32& row : rows)
      if (found.empty() || found.back().size() == step ||
          layout.first[row] != layout.first[found.back()[0]])
        found.push_back({&row, &row + 1});
      else
        ++found.back().last;
    if (layout.flip) std::reverse(found.begin(), found.end());
    return found;
  }

  i64 width(Span<i32> piece) const {
    i64 most = 0;
    for (const i32 row : piece) most = std::max(most, layout.width(row));
    return most;
  }

  bool is_small() const { return layout.offset[alpha.strings] < 4096; }

  i64 most_columns() const {
    return *std::max_element(layout.columns, layout.columns + alpha.strings);
  }
};

// Every pass gives each element of `out` one writer and an order of summation that does not
// depend on the threads.

// out = C H_beta^T + shift C
template <class T>
void write_beta_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, double shift,
                     T* out);

// out += H_alpha C
template <class T>
void add_alpha_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, T* out);

// out += the term that couples the spins.
template <class T>
void add_cross_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, T* out);

// The same, faster; it returns false and does nothing if the block has no families that suit.
bool add_cross_term_by_families(Job& job, const ProductBlock<double>& block,
                                const SourceRows<double>& c, double* out);

}  // namespace gpuci

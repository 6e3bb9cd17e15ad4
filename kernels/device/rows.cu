// The rows of <bra|O|ket>, a warp for each: counted, written or multiplied.
#include "../rows.h"
#include "bundle.cuh"
#include "neighbours.cuh"

namespace gpuci {

template <class T>
struct Coupling {
  Tables<T> tables;
  Neighbours index;
  DeterminantList bra;
  const T* diagonal;  // Computed beforehand by a thread per row; here it would idle 31 lanes.
};

template <class T, int W>
GPUCI_INLINE T element_of(const Tables<T>& t, Determinant<W> bra, Excitation e) {
  const int spin = e.first_spin();
  if (spin != e.second_spin()) return opposite_spin_element(t, e.as_double());
  if (!e.is_single()) return same_spin_element(t, spin, e.as_double());
  return single_element(t, spin, e.as_single(), spin ? bra.beta : bra.alpha,
                        spin ? bra.alpha : bra.beta);
}

// All lanes call visit(found, column, value, is_diagonal) together.
template <int W, class T, class Visit>
GPUCI_INLINE void for_each_entry(const Coupling<T>& c, i64 row, double shift, Visit visit) {
  const Determinant<W> det = c.bra.template at<W>(row);
  for_each_excitation(c.index, row, [&](bool found, i32 column, Excitation e) {
    visit(found, column, found ? element_of(c.tables, det, e) : T{}, false);
  });
  const i32 twin = c.index.twin(row);
  visit(lane() == 0 && twin >= 0, twin, c.diagonal[row] + shift, true);
}

// Where a block of consecutive rows goes before it is sorted.
template <class T>
struct UnsortedRows {
  const i64* starts;  // Of each row of the block.
  u64* keys;          // row << 32 | column
  T* values;
  i64 first_row;
};

// Counts the stored entries of rows.rows[i] into counts[i] or, without `counts`, writes them. One
// kernel does both, so that the two passes cannot round differently at the threshold.
template <class T, int W>
__global__ void select_entries(Coupling<T> coupling, Selection selection, RowList rows, i64* counts,
                               UnsortedRows<T> out) {
  const i64 task = warp_number();
  if (task >= rows.size) return;
  const i64 row = rows.rows[task];
  i64 next = counts ? 0 : out.starts[row - out.first_row];
  const auto select = [&](bool found, i32 column, T value, bool is_diagonal) {
    const bool kept = found && selection.covers(row, column) && selection.keeps(value, is_diagonal);
    const i64 place = claim_place(kept, next);
    if (kept && !counts) {
      out.keys[place] = (u64)row << 32 | (u32)column;
      out.values[place] = value;
    }
  };
  for_each_entry<W>(coupling, row, selection.shift, select);
  if (counts && lane() == 0) counts[task] = next;
}

// `order` sorts the keys.
template <class T, class I>
__global__ void gather_entries(UnsortedRows<T> from, const i64* order, i64 size, I* indices,
                               T* data) {
  const i64 i = thread_number();
  if (i >= size) return;
  indices[i] = (I)(u32)from.keys[order[i]];
  data[i] = from.values[order[i]];
}

template <class T, int W, int K>
__global__ void multiply_rows(Coupling<T> coupling, double shift, RowList rows, const T* bundles,
                              int count, T* out) {
  const i64 task = warp_number();
  if (task >= rows.size) return;
  const i64 row = rows.rows[task];
  Bundle<T, K> sums{};
  for_each_entry<W>(coupling, row, shift, [&](bool found, i32 column, T value, bool) {
    if (found) sums.add(value, bundles, column);
  });
  sums.store_sums(out, count, rows.size, row);
}

}  // namespace gpuci

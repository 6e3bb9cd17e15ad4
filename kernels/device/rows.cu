// These kernels count, store or multiply by the rows of the sparse matrix <bra|O|ket> of two lists.
// Each warp handles one row.
#include "../rows.h"
#include "bundle.cuh"
#include "neighbours.cuh"
#include "sort.cuh"

namespace gpuci {

template <class T>
struct Coupling {
  Tables<T> tables;
  Neighbours index;
  DeterminantList bra;
  // The diagonal is computed beforehand, with a thread per row. Here it would leave 31 lanes idle.
  const T* diagonal;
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

// This names `size` rows: those in `listed` or, if that is null, consecutive ones from `first`.
struct RowList {
  GPUCI_NULLABLE const i64* listed;
  i64 first, size;

  GPUCI_INLINE i64 operator[](i64 i) const { return listed ? listed[i] : first + i; }
};

// These are consecutive rows whose entries are in the order in which they were found. Row r begins
// at indptr[r] - skipped.
template <class T>
struct UnsortedRows {
  GPUCI_NULLABLE const i64* indptr;
  i64 skipped;
  GPUCI_NULLABLE i32* columns;
  GPUCI_NULLABLE T* values;
};

// Counts the stored entries of rows[i] into counts[i] or, without `counts`, writes them. One kernel
// does both, so that the two passes cannot round differently at the threshold.
template <class T, int W>
__global__ void select_entries(Coupling<T> coupling, EntryFilter selection, RowList rows,
                               GPUCI_NULLABLE i64* counts, UnsortedRows<T> out) {
  const i64 task = warp_number();
  if (task >= rows.size) return;
  const i64 row = rows[task];
  i64 next = counts ? 0 : out.indptr[row] - out.skipped;
  const auto select = [&](bool found, i32 column, T value, bool is_diagonal) {
    const bool kept = found && selection.covers(row, column) && selection.keeps(value, is_diagonal);
    const i64 place = claim_place(kept, next);
    if (kept && !counts) out.columns[place] = column, out.values[place] = value;
  };
  for_each_entry<W>(coupling, row, selection.shift, select);
  if (counts && lane() == 0) counts[task] = next;
}

// Sorts each row by column. Only the columns go through the sorting network, and each value then
// finds its position by bisection.
template <class T, class I>
__global__ void sort_rows(UnsortedRows<T> from, RowList rows, I* indices, T* data) {
  if (warp_number() >= rows.size) return;
  const i64 row = rows[warp_number()], start = from.indptr[row] - from.skipped;
  const u32 size = (u32)(from.indptr[row + 1] - from.indptr[row]);
  I* const sorted = indices + start;
  warp_sort(from.columns + start, size, sorted);
  for (u32 i = lane(); i < size; i += warp_size) {
    const i32 column = from.columns[start + i];
    u32 place = 0;
    for (u32 left = size; left > 1; left -= left / 2)
      if ((i32)sorted[place + left / 2] <= column) place += left / 2;
    data[start + place] = from.values[start + i];
  }
}

template <class T, int W, int K>
__global__ void multiply_rows(Coupling<T> coupling, double shift, i64 rows, const T* bundles,
                              int count, T* out) {
  const i64 row = warp_number();
  if (row >= rows) return;
  Bundle<T, K> sums{};
  for_each_entry<W>(coupling, row, shift, [&](bool found, i32 column, T value, bool) {
    if (found) sums.add(value, bundles, column);
  });
  sums.store_sums(out, count, rows, row);
}

}  // namespace gpuci

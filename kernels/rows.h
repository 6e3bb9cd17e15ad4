// This filter decides which matrix elements a sparse matrix stores.
#ifndef GPUCI_ROWS_H
#define GPUCI_ROWS_H
#include "portable.h"

namespace gpuci {

// The fields are those of gpuci.backends.protocol.EntryFilter.
struct EntryFilter {
  double shift;
  double threshold;
  int triangle;  // 1 keeps the upper triangle, -1 the lower, and 0 both.

  GPUCI_INLINE bool covers(i64 row, i64 column) const { return (column - row) * triangle >= 0; }

  // The threshold does not apply to the element between equal determinants.
  template <class T>
  GPUCI_INLINE bool keeps(T value, bool is_diagonal) const {
    return exceeds(value, is_diagonal ? 0.0 : threshold);
  }
};

}  // namespace gpuci
#endif

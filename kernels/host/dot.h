// The product of a sparse row with a dense vector.
#pragma once
#include "portable.h"

namespace gpuci {

// Four partial sums hide the latency of addition; their order is fixed, so results repeat.
template <class T, class Index>
inline T sparse_dot(const T* values, const Index* columns, i64 size, const T* vector) {
  T sums[4] = {};
  i64 i = 0;
  for (; i + 4 <= size; i += 4)
    for (int k = 0; k < 4; ++k) sums[k] += values[i + k] * vector[columns[i + k]];
  for (; i < size; ++i) sums[0] += values[i] * vector[columns[i]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace gpuci

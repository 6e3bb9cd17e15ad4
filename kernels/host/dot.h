// This file computes the dot product of a sparse row with a dense vector.
#pragma once
#include "portable.h"

namespace gpuci {

constexpr int fetched_ahead = 512;

// A bundle holds several vectors, interleaved element by element, so that one load serves them all.
template <int Width>
struct Bundle {
  typedef double Lanes __attribute__((vector_size(8 * Width)));
};

// Four partial sums hide the latency of addition; their order is fixed, so results are
// reproducible. For a row that is not in cache, `Ahead` says how many entries in advance to
// prefetch, since the processor's own prefetching does not reach far enough.
template <int Ahead = 0, class T, class Index, class Element>
inline Element sparse_dot(const T* values, const Index* columns, i64 size, const Element* vector) {
  constexpr int line = 64 / sizeof(T);
  Element sums[4] = {};
  i64 i = 0;
  for (constexpr int step = Ahead ? line : 4; i + step <= size; i += step) {
    if (Ahead) __builtin_prefetch(values + i + Ahead), __builtin_prefetch(columns + i + Ahead);
    for (int k = 0; k < step; ++k) sums[k % 4] += values[i + k] * vector[columns[i + k]];
  }
  for (; i < size; ++i) sums[0] += values[i] * vector[columns[i]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

}  // namespace gpuci

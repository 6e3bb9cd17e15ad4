// A bundle interleaves K vectors element by element, so that one memory access serves them all.
#pragma once
#include "warp.cuh"

namespace gpuci {

template <class T, int K>
struct alignas(K == 1 ? 8 : 16) Bundle {
  T of[K];

  GPUCI_INLINE void add(T factor, const T* bundles, i64 column) {
    const Bundle entry = reinterpret_cast<const Bundle*>(bundles)[column];
    for (int k = 0; k < K; ++k) of[k] += factor * entry.of[k];
  }

  // Sums over the warp into out[k][row], for the first `count` vectors.
  GPUCI_INLINE void store_sums(T* out, int count, i64 rows, i64 row) const {
    for (int k = 0; k < K; ++k) {
      const T sum = warp_sum(of[k]);
      if (lane() == 0 && k < count) out[k * rows + row] = sum;
    }
  }
};

}  // namespace gpuci

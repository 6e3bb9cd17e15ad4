// These kernels compute sigma vectors from a stored CSR matrix, and interleave the vectors that all
// sparse products read (bundle.cuh).
#include "bundle.cuh"

namespace gpuci {

// Interleaves `count` vectors into a bundle of K, padded with zeros. Each thread writes one number.
template <class T, int K>
__global__ void bundle_vectors(const T* vectors, int count, i64 size, T* bundles) {
  const i64 i = thread_number();
  if (i < size * K) bundles[i] = i % K < count ? vectors[i % K * size + i / K] : T{};
}

template <class T>
struct Csr {
  const i64* indptr;
  const i32* indices;
  const T* data;
};

// Each warp computes one row of (matrix + shift) times the bundled vectors.
template <class T, int K>
__global__ void multiply_stored(Csr<T> matrix, double shift, i64 rows, const T* bundles, int count,
                                T* out) {
  constexpr int at_once = K == 1 ? 4 : 2;  // This many loads overlap, to hide their latency.
  const i64 row = warp_number();
  if (row >= rows) return;
  const i64 end = matrix.indptr[row + 1];
  Bundle<T, K> sums{};
  for (i64 i = matrix.indptr[row] + lane(); i < end; i += at_once * warp_size) {
    T values[at_once];
    i32 columns[at_once];
#pragma unroll
    for (int k = 0; k < at_once; ++k) {
      const i64 entry = min(i + k * warp_size, end - 1);
      values[k] = matrix.data[entry], columns[k] = matrix.indices[entry];
    }
#pragma unroll
    for (int k = 0; k < at_once; ++k)
      sums.add(i + k * warp_size < end ? values[k] : T{}, bundles, columns[k]);
  }
  if (lane() == 0) sums.add(T{} + shift, bundles, row);
  sums.store_sums(out, count, rows, row);
}

}  // namespace gpuci

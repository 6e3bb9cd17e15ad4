// Products with a stored matrix, and the layout of the vectors that sparse products read.
#include "bundle.cuh"

namespace gpuci {

// Turns `count` vectors into bundles of K, padded with zeros; a thread for each number.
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

// A warp for each row.
template <class T, int K>
__global__ void multiply_stored(Csr<T> matrix, double shift, RowList rows, const T* bundles,
                                int count, T* out) {
  const i64 task = warp_number();
  if (task >= rows.size) return;
  const i64 row = rows.rows[task], end = matrix.indptr[row + 1];
  Bundle<T, K> sums{};
  for (i64 i = matrix.indptr[row] + lane(); i < end; i += warp_size)
    sums.add(matrix.data[i], bundles, matrix.indices[i]);
  if (lane() == 0) sums.add(T{} + shift, bundles, row);
  sums.store_sums(out, count, rows.size, row);
}

}  // namespace gpuci

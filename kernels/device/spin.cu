// These kernels compute <S^2> over a list (../spin.h), and apply S^2 in a product space.
#include "../spin.h"
#include "warp.cuh"

namespace gpuci {

template <int W>
__global__ void insert_rows(RowTable table) {
  if (thread_number() >= table.dets.size) return;
  table.insert<W>(thread_number(), [](i32* slot, i32 row) { return atomicCAS(slot, -1, row) < 0; });
}

template <class T, int W>
__global__ void raising_terms(RowTable table, const T* vector, T* out) {
  const i64 row = thread_number();
  if (row < table.dets.size) out[row] = table.raising_term<W>(row, vector);
}

// These single-excitation lists have the fields of gpuci.backends.protocol.Replacements.
struct Replacements {
  const i64* start;
  const i32* other;
  const i32* ket;
  const double* sign;
};

// Computes out = (shift - sum of (p+ q)alpha (q+ p)beta) vector, which is S^2 for a suitable shift.
// Each thread block handles one alpha string.
template <class T>
__global__ void exchange_spins(Replacements alpha, Replacements beta, i64 columns, double shift,
                               const T* vector, T* out) {
  const i64 row = blockIdx.x;
  T* sums = out + row * columns;
  for (i64 n = threadIdx.x; n < columns; n += blockDim.x)
    sums[n] = shift * vector[row * columns + n];
  for (i64 a = alpha.start[row]; a < alpha.start[row + 1]; ++a) {
    // The threads write different elements for one orbital pair, but other threads may have written
    // the same elements for the previous pair.
    __syncthreads();
    const T* source = vector + alpha.ket[a] * columns;
    const double sign = -alpha.sign[a];
    const i64 end = beta.start[alpha.other[a] + 1];
    for (i64 b = beta.start[alpha.other[a]] + threadIdx.x; b < end; b += blockDim.x)
      sums[beta.other[b]] += sign * beta.sign[b] * source[beta.ket[b]];
  }
}

}  // namespace gpuci

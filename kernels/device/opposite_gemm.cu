// These kernels serve the alpha-beta term of sigma (../product.h) where cuBLAS does its arithmetic.
//
// For each row of sigma, the rows of C that its alpha terms read are copied into a matrix D, and
// the terms' weights into a matrix W. The product W D has a value for each beta pair and ket
// string. Each element of sigma then sums the values of the beta excitations that lead to it.
#include "../product.h"
#include "excited.cuh"

namespace gpuci {

// These are some rows of one class, with the orbital pairs of one slot. D is [row][term][column],
// W is [row][pair][term], and the product is [row][pair][column]. Padding elements are zero.
struct RowBatch {
  const i64* rows;
  i64 count;
  i32 slot, terms, pairs;
  i64 left, length, columns;  // `length` columns of C are read from `left` on, and then padded.
};

constexpr int copied_columns = 2048;

// Each thread block copies some columns for one term of one row.
template <class T>
__global__ void gather_terms(RowBatch batch, SourceRows<T> c, StringLinks alpha,
                             MixedTable<T> mixed, const i32* beta_pairs, T* d, T* w) {
  const u32 parts = (batch.columns - 1) / copied_columns + 1, line = blockIdx.x / parts;
  const i64 row = line / batch.terms, first = (i64)(blockIdx.x % parts) * copied_columns;
  const int t = line % batch.terms;
  const AlphaTerms terms(alpha, batch.slot, batch.rows[row]);
  const bool exists = t < terms.size;
  const SplitRow<T> source = c[exists ? terms[t].source() : 0];
  const i64 end = min(first + copied_columns, batch.columns);
#pragma unroll 4
  for (i64 k = first + threadIdx.x; k < end; k += blockDim.x)
    d[line * batch.columns + k] =
        exists && k < batch.length ? read_only(source.at(batch.left + k)) : T{};
  for (int pair = threadIdx.x; pair < batch.pairs && !first; pair += blockDim.x)
    w[(row * batch.pairs + pair) * batch.terms + t] =
        exists ? mixed.weight(alpha, terms[t], beta_pairs[pair]) : T{};
}

// A thread takes one column in this many rows, which share the look-up of its excitations.
constexpr int summed_rows = 4;

// Adds to the first `width` columns of the rows. kets[pair * strings + column] is an Excited that
// numbers the ket within its class.
template <class T>
__global__ void sum_excitations(BlockLayout layout, RowBatch batch, i64 width, const u32* kets,
                                i64 strings, const T* products, bool is_folded, T* out) {
  const i64 column = thread_number() % width, first = thread_number() / width * summed_rows;
  if (first >= batch.count) return;
  const T* lines[summed_rows];
#pragma unroll
  for (int i = 0; i < summed_rows; ++i)
    lines[i] = products + min(first + i, batch.count - 1) * batch.pairs * batch.columns;
  T sums[summed_rows] = {};
#pragma unroll 2
  for (int pair = 0; pair < batch.pairs; ++pair) {
    const Excited ket{kets[pair * strings + column]};
    const u32 place = ket.string() - (u32)batch.left;
    if (place >= batch.length) continue;
#pragma unroll
    for (int i = 0; i < summed_rows; ++i)
      sums[i] += with_parity(read_only(lines[i] + pair * batch.columns + place), ket.parity());
  }
#pragma unroll
  for (int i = 0; i < summed_rows; ++i) {
    if (first + i >= batch.count) return;
    const i64 row = batch.rows[first + i];
    if (column >= layout.width(row)) continue;
    const double factor = is_folded ? folding_factor(layout, row, layout.first[row] + column) : 1;
    out[layout.offset[row] + column] += factor * sums[i];
  }
}

}  // namespace gpuci

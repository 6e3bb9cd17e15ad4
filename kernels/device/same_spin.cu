// These kernels serve the same-spin terms of sigma, H_alpha C and C H_beta^T (../product.h).
//
// Both terms become products Y = H X, where H is the matrix of one spin within one class of its
// strings. X is a copy of a piece of C, which is transposed for the beta term. cuBLAS does the
// product if H is stored densely. Each element of sigma is written by one thread.
#include "../product.h"
#include "warp.cuh"

namespace gpuci {

// A source is a string of the excited spin in C, and a result is one in sigma. A position is a
// string of the other spin. X[source][position] and Y[result][position] begin at `offset`.
struct Piece {
  i64 offset, first_block;
  i64 first_source, sources, first_result, results, first_position, positions;
};

struct Pieces {
  const i64* table;  // This is an array of Piece.
  i64 count;
  // These are the rows that the vector stores. The alpha term's results, and the beta term's
  // positions, count along this list.
  const i64* stored_rows;
  i32 spin;
};

constexpr int square_warps = 8;

// Each thread block takes a square of 32 strings by 32 positions. The blocks go through all strings
// before they take the next positions, so that the part of X in use stays in the cache.
struct Square : Piece {
  i64 string, position;

  GPUCI_INLINE Square(const Pieces& pieces) {
    const Piece* own = reinterpret_cast<const Piece*>(pieces.table);
    for (i64 left = pieces.count; left > 1; left -= left / 2)
      if (own[left / 2].first_block <= blockIdx.x) own += left / 2;
    static_cast<Piece&>(*this) = *own;
    const u32 number = blockIdx.x - first_block, down = (sources - 1) / warp_size + 1;
    string = (i64)(number % down) * warp_size, position = (i64)(number / down) * warp_size;
  }

  // Calls visit(i, j) for the square's strings i and positions j that exist, of `strings` in all.
  // Neighbouring lanes have neighbouring positions or, if `transposed`, neighbouring strings.
  template <class Visit>
  GPUCI_INLINE void for_each(i64 strings, bool transposed, Visit visit) const {
#pragma unroll 1
    for (int k = threadIdx.x / warp_size; k < warp_size; k += square_warps) {
      const int i = transposed ? lane() : k, j = transposed ? k : lane();
      if (string + i < strings && position + j < positions) visit(i, j);
    }
  }

  GPUCI_INLINE i64 place(int i, int j) const {
    return offset + (string + i) * positions + position + j;
  }
};

template <class T>
__global__ void copy_pieces(Pieces pieces, SourceRows<T> c, T* x) {
  __shared__ T held[warp_size][warp_size + 1];
  const Square s(pieces);
  s.for_each(s.sources, pieces.spin, [&](int i, int j) {
    const i64 position = s.first_position + s.position + j;
    held[i][j] = pieces.spin ? *c[pieces.stored_rows[position]].at(s.string + i)
                             : *c[s.first_source + s.string + i].at(position);
  });
  __syncthreads();
  s.for_each(s.sources, false, [&](int i, int j) { x[s.place(i, j)] = held[i][j]; });
}

// The beta term writes Y + shift X to `out`, and the alpha term adds Y. If `y` is null, Y is
// computed here from the sparse matrix.
template <class T>
__global__ void store_products(BlockLayout layout, Pieces pieces, SpinMatrix<T> matrix, const T* x,
                               GPUCI_NULLABLE const T* y, double shift, bool is_folded, T* out) {
  __shared__ T held[warp_size][warp_size + 1];
  const Square s(pieces);
  s.for_each(s.results, false, [&](int i, int j) {
    T sum = y ? y[s.place(i, j)] : T{};
    if (!y) {
      const i64 result = s.first_result + s.string + i;
      const i64 string = pieces.spin ? result : pieces.stored_rows[result];
      const i64 origin = s.offset + s.position + j - s.first_source * s.positions;
#pragma unroll 4
      for (i64 k = matrix.row_start[string], end = matrix.row_start[string + 1]; k < end; ++k)
        sum += matrix.values[k] * read_only(x + (origin + matrix.columns[k] * s.positions));
    }
    held[i][j] = pieces.spin ? sum + shift * x[s.place(i, j)] : sum;
  });
  __syncthreads();
  s.for_each(s.results, pieces.spin, [&](int i, int j) {
    const i64 position = s.first_position + s.position + j;
    const i64 row = pieces.stored_rows[pieces.spin ? position : s.first_result + s.string + i];
    const i64 column = pieces.spin ? s.string + i : position;
    if (column >= layout.width(row)) return;
    const double factor = is_folded ? folding_factor(layout, row, layout.first[row] + column) : 1;
    T& element = out[layout.offset[row] + column];
    element = pieces.spin ? factor * held[i][j] : element + factor * held[i][j];
  });
}

}  // namespace gpuci

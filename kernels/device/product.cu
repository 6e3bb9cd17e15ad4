// An operator on a product space; see ../product.h. Every element of a result has one writer in
// each launch, and a fixed order of summation.
#include "../product.h"
#include "warp.cuh"

namespace gpuci {

// A launch covers `count` rows or pieces of rows, each in tiles of 32 columns.
struct Tiling {
  i64 count, tiles;

  GPUCI_INLINE i64 columns() const { return tiles * warp_size; }
};

// Consecutive rows of one class, from a (count, 3) array.
struct Piece {
  i64 begin, end, width;

  GPUCI_INLINE Piece(const i64* pieces, i64 i)
      : begin(pieces[3 * i]), end(pieces[3 * i + 1]), width(pieces[3 * i + 2]) {}
};

// The element of a thread when each warp has one tile of one row.
struct Element {
  i64 row, column;

  GPUCI_INLINE explicit Element(Tiling tiling)
      : row(warp_number() / tiling.tiles),
        column(warp_number() % tiling.tiles * warp_size + lane()) {}
};

__global__ void product_diagonal(BlockLayout layout, Tiling tiling, StringEnergies alpha,
                                 StringEnergies beta, const double* coulomb, i64 norb,
                                 double* out) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  double energy = alpha.own[e.row] + beta.own[string];
  for (i64 k = 0; k < alpha.electrons; ++k)
    energy +=
        beta.sum_occupied(string, coulomb + norb * alpha.occupied[e.row * alpha.electrons + k], 1);
  out[layout.coordinate(e.row, string)] = energy;
}

template <class T>
__global__ void product_compress(BlockLayout layout, Tiling tiling, const T* whole, T* vector) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  vector[layout.coordinate(e.row, string)] = compressed(layout, whole, e.row, string);
}

template <class T>
__global__ void product_expand(BlockLayout layout, Tiling tiling, const T* vector, T* whole) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  add_expanded(layout, whole, e.row, string, vector[layout.coordinate(e.row, string)]);
}

template <class T>
__global__ void product_mirror(BlockLayout layout, Tiling tiling, SourceRows<T> c, T* mirror) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column < c.split[e.row] || e.column >= layout.columns[e.row])
    return;
  mirror[c.mirror_place(e.row, e.column)] =
      unfolded(layout, c.vector, e.row, layout.first[e.row] + e.column);
}

// The terms of one spin. A block of eight warps owns a square of up to 32 rows by 32 columns.

constexpr int square_warps = 8;

// panels[piece][column][row of the piece] = C, so that the beta term reads whole lines too.
template <class T>
__global__ void product_transpose(BlockLayout layout, Tiling tiling, const i64* pieces,
                                  SourceRows<T> c, T* panels) {
  __shared__ T square[warp_size][warp_size + 1];
  const i64 piece = blockIdx.x / tiling.tiles, left = blockIdx.x % tiling.tiles * warp_size;
  const Piece rows(pieces, piece);
  const i64 columns = layout.columns[rows.begin];
  if (left >= columns) return;
  for (int i = threadIdx.x / warp_size; i < warp_size; i += square_warps) {
    const bool inside =
        rows.begin + i < rows.end && layout.width(rows.begin + i) && left + lane() < columns;
    square[i][lane()] = inside ? *c[rows.begin + i].at(left + lane()) : T{};
  }
  __syncthreads();
  for (int j = threadIdx.x / warp_size; j < warp_size; j += square_warps)
    panels[(piece * tiling.columns() + left + j) * warp_size + lane()] = square[lane()][j];
}

struct SameSpinJob {
  double shift;
  int terms;
  bool is_folded;
};

// out = (H_alpha + shift) C + C H_beta^T. The lanes are rows for beta and columns for alpha, so a
// warp always shares one entry of the matrix and reads consecutive elements.
template <class T>
__global__ void product_same_spin(BlockLayout layout, Tiling tiling, const i64* pieces,
                                  SourceRows<T> c, const T* panels, SpinMatrix<T> alpha,
                                  SpinMatrix<T> beta, SameSpinJob job, T* out) {
  __shared__ T square[warp_size][warp_size + 1];
  const i64 piece = blockIdx.x / tiling.tiles, left = blockIdx.x % tiling.tiles * warp_size;
  const Piece rows(pieces, piece);
  const i64 first = layout.first[rows.begin], width = rows.width;
  const RowRange present = c.present(layout, rows.begin);
  const bool is_own = job.terms & own_terms;
  if (left >= width || left < present.begin || left >= present.end) return;
  const T* panel = panels + piece * tiling.columns() * warp_size + lane();
  for (int j = threadIdx.x / warp_size; is_own && j < warp_size && left + j < width;
       j += square_warps) {
    T sum{};
    const i64 end = beta.row_start[first + left + j + 1];
    for (i64 k = beta.row_start[first + left + j]; k < end; ++k)
      sum += beta.values[k] * panel[(beta.columns[k] - first) * warp_size];
    square[lane()][j] = sum;
  }
  __syncthreads();
  const i64 column = left + lane();
  for (i64 row = rows.begin + threadIdx.x / warp_size; row < rows.end; row += square_warps) {
    if (column >= layout.width(row)) continue;
    T sum = is_own ? square[row - rows.begin][lane()] + job.shift * *c[row].at(column) : T{};
    if (job.terms & other_terms)
      for (i64 k = alpha.row_start[row], end = alpha.row_start[row + 1]; k < end; ++k)
        sum += alpha.values[k] * *c[alpha.columns[k]].at(column);
    if (job.is_folded) sum = folding_factor(layout, row, first + column) * sum;
    T& result = out[layout.offset[row] + column];
    result = is_own ? sum : result + sum;
  }
}

// The term that couples the spins, in two steps over pieces of up to four rows. First, for every
// beta pair rs, moved[piece][rs][column][row] = sum (pq|rs) (E_alpha[pq] C)[row][column]: a small
// dense product for each row. Then each beta link picks one entry of it, for four rows at once.

constexpr int piece_rows = 4, chunk_pairs = 16, staged_terms = 8;

struct PairChunks {
  const i64* chunks;  // (count, 3): a slot, and a range of up to 16 of its beta pairs
  i64 count;
  const i32* pairs;
  i64 pair_count;
};

// A block for each piece, chunk and tile; a warp for each row, and a register for each pair.
template <class T>
__global__ void product_move_alpha(BlockLayout layout, Tiling tiling, const i64* pieces,
                                   SourceRows<T> c, StringLinks alpha, PairChunks beta,
                                   MixedTable<T> mixed, T* moved) {
  __shared__ T weights[piece_rows][staged_terms][chunk_pairs];
  __shared__ const T* sources[piece_rows][staged_terms];
  __shared__ T staged[chunk_pairs][piece_rows][warp_size + 1];
  const i64 left = blockIdx.x % tiling.tiles * warp_size, task = blockIdx.x / tiling.tiles;
  const i64 piece = task / beta.count;
  const i64* chunk = beta.chunks + 3 * (task % beta.count);
  const int slot = (int)chunk[0], pairs = (int)(chunk[2] - chunk[1]);
  const int warp = threadIdx.x / warp_size;
  const Piece rows(pieces, piece);
  const i64 row = rows.begin + warp, column = left + lane();
  const AlphaTerms terms(alpha, slot, row < rows.end ? row : rows.begin);
  int size = row < rows.end && layout.width(row) ? terms.size : 0;
  // The rows that one slot reads are all of one class.
  const RowRange present = size ? c.present(layout, terms[0].source()) : RowRange{0, 0};
  if (left < present.begin || left >= present.end) size = 0;

  const int pair = lane() % chunk_pairs;
  const i32 beta_pair = beta.pairs[chunk[1] + (pair < pairs ? pair : 0)];
  T sums[chunk_pairs] = {};
  for (int base = 0; base < size; base += staged_terms) {
    const int count = size - base < staged_terms ? size - base : staged_terms;
    if (lane() < count) sources[warp][lane()] = c[terms[base + lane()].source()].at(left);
    for (int t = lane() / chunk_pairs; t < count; t += warp_size / chunk_pairs)
      weights[warp][t][pair] = mixed.weight(alpha, terms[base + t], beta_pair);
    __syncwarp();
    for (int t = 0; t < count; ++t) {
      const T x = column < present.end ? sources[warp][t][lane()] : T{};
#pragma unroll
      for (int k = 0; k < chunk_pairs; ++k) sums[k] += weights[warp][t][k] * x;
    }
    __syncwarp();
  }

#pragma unroll
  for (int k = 0; k < chunk_pairs; ++k) staged[k][warp][lane()] = sums[k];
  __syncthreads();
  T* to = moved + ((piece * beta.pair_count + chunk[1]) * tiling.columns() + left) * piece_rows;
  for (int k = 0; k < pairs; ++k)
    to[k * tiling.columns() * piece_rows + threadIdx.x] =
        staged[k][threadIdx.x % piece_rows][threadIdx.x / piece_rows];
}

// All beta links of each string, whatever their slot, with targets counted within their class.
struct ColumnLinks {
  const Link* links;
  const i64* start;
};

// A warp for each piece and eight columns. Four lanes share a column, and so a memory sector.
template <class T>
__global__ void product_move_beta(BlockLayout layout, Tiling tiling, const i64* pieces,
                                  ColumnLinks beta, i64 pair_count, bool is_folded, const T* moved,
                                  T* out) {
  const i64 cell = thread_number() / piece_rows;
  const i64 piece = cell / tiling.columns(), column = cell % tiling.columns();
  if (piece >= tiling.count) return;
  const Piece rows(pieces, piece);
  const i64 row = rows.begin + lane() % piece_rows;
  if (row >= rows.end || column >= layout.width(row)) return;
  const i64 string = layout.first[row] + column;
  const T* own = moved + piece * pair_count * tiling.columns() * piece_rows + lane() % piece_rows;
  T sum{};
  for (i64 k = beta.start[string], end = beta.start[string + 1]; k < end; ++k) {
    const Link link = beta.links[k];
    const i64 place = link_index(link) * tiling.columns() + link_target(link);
    sum += with_parity(own[place * piece_rows], link_parity(link));
  }
  out[layout.offset[row] + column] += is_folded ? folding_factor(layout, row, string) * sum : sum;
}

}  // namespace gpuci

// These kernels compute the same-spin terms of sigma, H_alpha C and C H_beta^T (../product.h).
//
// Neighbouring strings couple to many of the same strings. So the sparse matrix of a spin is cut
// into groups of 32 rows, and each group is multiplied as a dense matrix over the columns in which
// it has any entry. Each element of sigma is written by one thread, in a fixed order of summation.
#include "../product.h"
#include "mma.cuh"

namespace gpuci {

constexpr int group_size = warp_size;
constexpr int tiles_down = group_size / tile_height, tiles_across = group_size / tile_width;

// This is one column of a group. Bit r of `rows` is set if row r has an entry in it, and those
// entries are stored consecutively from the offset `values`.
struct alignas(16) GroupColumn {
  i32 string;
  u32 rows;
  i64 values;
};

// Group g has the strings from edges[g] to edges[g + 1], all of one class.
template <class T>
struct GroupedMatrix {
  const i64* edges;
  GPUCI_NULLABLE const i64* column_start;
  GPUCI_NULLABLE const u64* columns;  // This is an array of GroupColumn.
  // This array has one spare element at its end, which may be read but is not used.
  GPUCI_NULLABLE const T* values;
  i64 groups;
};

// A warp merges the sparse rows of one group, with a lane for each row. If `counts` is given, the
// columns are only counted.
template <class T>
__global__ void group_columns(SpinMatrix<T> matrix, GroupedMatrix<T> grouped,
                              GPUCI_NULLABLE i64* counts, GPUCI_NULLABLE u64* columns,
                              GPUCI_NULLABLE T* values) {
  constexpr i32 no_column = 0x7fffffff;
  const i64 group = warp_number();
  if (group >= grouped.groups) return;
  const i64 first = grouped.edges[group], last = grouped.edges[group + 1];
  i64 entry = matrix.row_start[min(first + lane(), last)], next_value = matrix.row_start[first];
  const i64 end = matrix.row_start[min(first + lane() + 1, last)];
  i64 place = counts ? 0 : grouped.column_start[group];
  for (;; ++place) {
    const i32 own = entry < end ? matrix.columns[entry] : no_column, string = warp_min(own);
    if (string == no_column) break;
    const u32 rows = __ballot_sync(all_lanes, own == string);
    if (lane() == 0 && !counts)
      reinterpret_cast<GroupColumn*>(columns)[place] = {string, rows, next_value};
    const i64 value = claim_place(own == string, next_value);
    if (own == string && !counts) values[value] = matrix.values[entry];
    entry += own == string;
  }
  if (counts && lane() == 0) counts[group] = place;
}

// A square is one warp's part of sigma: the 32 strings of a group by 32 positions. A position is a
// string of the other, spectator spin.
template <class T>
struct Square {
  Tile<T> tiles[tiles_down][tiles_across];

  // Sums matrix[string][source] * line_of(source)[position] over the source strings, for the first
  // `length` positions. line_of(source) points to the CI coefficients of that string.
  template <class LineOf>
  GPUCI_INLINE void multiply(const GroupedMatrix<T>& matrix, i64 group, int length,
                             LineOf line_of) {
    const GroupColumn* columns = reinterpret_cast<const GroupColumn*>(matrix.columns);
    const i64 begin = matrix.column_start[group], end = matrix.column_start[group + 1];
    if (begin == end) return;
    // Padding positions repeat the last one, since a branch would keep the loads from overlapping.
    u32 positions[2 * tiles_down];
#pragma unroll
    for (int i = 0; i < 2 * tiles_down; ++i) positions[i] = min(8 * i + quad(), length - 1);
    GroupColumn next = columns[min(begin + lane(), end - 1)];
    for (i64 first = begin; first < end; first += warp_size) {
      // Each lane looks up one column, and hands it to the lanes that need it.
      const T *line = line_of(next.string), *entries = matrix.values + next.values;
      const u32 rows = first + lane() < end ? next.rows : 0;
      next = columns[min(first + warp_size + lane(), end - 1)];
      const int count = (int)min(end - first, (i64)warp_size);
#pragma unroll 1
      for (int done = 0; done < count; done += steps_at_once * tile_depth)
        add_steps(line, entries, rows, done, positions);
    }
  }

  // Calls read(position, string, value) and then write(...), for half of the positions at a time.
  // The reads of one half overlap, which they could not if each followed a write.
  template <class Read, class Write>
  GPUCI_INLINE void finish(Read read, Write write) {
#pragma unroll
    for (int m = 0; m < tiles_down; ++m) for_each(m, read), for_each(m, write);
  }

 private:
  // The loads of this many steps are under way together, to hide their latency.
  static constexpr int steps_at_once = sizeof(T) == sizeof(double) ? 2 : 1;

  GPUCI_INLINE void add_steps(const T* own_line, const T* own_entries, u32 own_rows, int done,
                              const u32 (&positions)[2 * tiles_down]) {
    T a[steps_at_once][tiles_down][2], b[steps_at_once][tiles_across];
    u32 rows[steps_at_once];
#pragma unroll
    for (int s = 0; s < steps_at_once; ++s) {
      const int holder = done + s * tile_depth + quad_lane();
      const T* line = (const T*)__shfl_sync(all_lanes, (u64)own_line, holder);
      const T* entries = (const T*)__shfl_sync(all_lanes, (u64)own_entries, holder);
      rows[s] = __shfl_sync(all_lanes, own_rows, holder);
#pragma unroll
      for (int i = 0; i < 2 * tiles_down; ++i) a[s][i / 2][i % 2] = read_only(line + positions[i]);
#pragma unroll
      for (int n = 0; n < tiles_across; ++n)
        b[s][n] = read_only(entries + (u32)__popc(rows[s] & (bit_of_row(n) - 1)));
    }
#pragma unroll
    for (int s = 0; s < steps_at_once; ++s)
#pragma unroll
      for (int n = 0; n < tiles_across; ++n) {
        const T entry = rows[s] & bit_of_row(n) ? b[s][n] : T{};
#pragma unroll
        for (int m = 0; m < tiles_down; ++m) add_product(tiles[m][n], a[s][m], entry);
      }
  }

  template <class Visit>
  GPUCI_INLINE void for_each(int m, Visit visit) {
#pragma unroll
    for (int n = 0; n < tiles_across; ++n)
#pragma unroll
      for (int e = 0; e < 4; ++e)
        visit(tile_height * m + Tile<T>::row(e), tile_width * n + Tile<T>::column(e),
              tiles[m][n].of[e]);
  }

  static GPUCI_INLINE u32 bit_of_row(int tile) { return 1u << (tile_width * tile + quad()); }
};

// This assigns a square to each warp, as a group and a run of 32 positions. The thread blocks go
// through all groups for a few runs before they take the next few, so that the part of C in use
// stays in the cache.
struct Squares {
  i64 groups, runs;
  i32 block_runs;

  GPUCI_INLINE i64 group() const {
    return blockIdx.x % blocks_down() * block_groups() + threadIdx.x / warp_size / block_runs;
  }
  GPUCI_INLINE i64 run() const {
    return (i64)(blockIdx.x / blocks_down()) * block_runs + threadIdx.x / warp_size % block_runs;
  }
  GPUCI_INLINE bool is_inside() const { return group() < groups && run() < runs; }

 private:
  GPUCI_INLINE u32 block_groups() const { return blockDim.x / warp_size / block_runs; }
  GPUCI_INLINE u32 blocks_down() const { return (u32)((groups - 1) / block_groups() + 1); }
};

// This locates, in a vector, the square with rows from `top` and columns from `left`. Each lane
// holds the offset of one row.
struct StoredRows {
  struct Place {
    i64 index;
    bool exists;
    double factor;  // This is the folding_factor of ../product.h.
  };

  GPUCI_INLINE StoredRows(const BlockLayout& layout, i64 top, i64 bottom, i64 left,
                          bool is_folded) {
    const i64 row = min(top + lane(), bottom - 1);
    start_ = layout.offset[row] + left;
    count_ = top + lane() < bottom ? (int)(layout.width(row) - left) : 0;
    diagonal_ = is_folded ? (int)(top - layout.first[top] - left) : warp_size;
  }

  // All lanes call this together.
  GPUCI_INLINE Place place(int row, int column) const {
    return {__shfl_sync(all_lanes, start_, row) + column,
            column < __shfl_sync(all_lanes, count_, row),
            column - row == diagonal_ ? root_half : 1};
  }

 private:
  i64 start_;
  int count_, diagonal_;
};

// A piece is up to 32 consecutive rows of one class. `width` is the most columns that any stores.
struct Piece {
  i64 begin, end, width;

  GPUCI_INLINE Piece(const i64* pieces, i64 i)
      : begin(pieces[3 * i]), end(pieces[3 * i + 1]), width(pieces[3 * i + 2]) {}
};

constexpr int transposing_warps = 8;

// Transposes C into panels[piece][column][row of the piece], so that the beta term reads whole
// cache lines, as the alpha term does. Each thread block takes 32 columns of a piece.
template <class T>
__global__ void transpose_pieces(BlockLayout layout, const i64* pieces, i64 tiles, SourceRows<T> c,
                                 T* panels) {
  __shared__ T square[warp_size][warp_size + 1];
  const i64 piece = blockIdx.x / tiles, left = blockIdx.x % tiles * warp_size;
  const Piece rows(pieces, piece);
  const i64 columns = layout.columns[rows.begin];
  if (left >= columns) return;
  for (int i = threadIdx.x / warp_size; i < warp_size; i += transposing_warps) {
    const bool inside =
        rows.begin + i < rows.end && layout.width(rows.begin + i) && left + lane() < columns;
    square[i][lane()] = inside ? *c[rows.begin + i].at(left + lane()) : T{};
  }
  __syncthreads();
  for (int j = threadIdx.x / warp_size; j < warp_size; j += transposing_warps)
    panels[((i64)blockIdx.x * warp_size + j) * warp_size + lane()] = square[lane()][j];
}

// On Hopper, three blocks of the real kernels fit on a multiprocessor without register spills.
#define GPUCI_SQUARE_BOUNDS(T) \
  __launch_bounds__(128, __CUDA_ARCH__ == 900 && sizeof(T) == sizeof(double) ? 3 : 1)

// Writes out = C H_beta^T + shift C. Here each run is a piece, and the groups are numbered within
// the class of beta strings that the piece's rows cover.
template <class T>
__global__ void GPUCI_SQUARE_BOUNDS(T)
    multiply_beta(BlockLayout layout, Squares squares, const i64* pieces, const T* panels,
                  GroupedMatrix<T> beta, const i64* group_of, double shift, bool is_folded,
                  T* out) {
  if (!squares.is_inside()) return;
  const Piece rows(pieces, squares.run());
  const i64 left = squares.group() * group_size, first = layout.first[rows.begin];
  if (left >= rows.width) return;
  const T* panel = panels + squares.run() * squares.groups * group_size * warp_size;
  Square<T> square{};
  square.multiply(beta, group_of[first] + squares.group(), warp_size,
                  [&](i64 source) { return panel + (source - first) * warp_size; });
  const StoredRows stored(layout, rows.begin, rows.end, left, is_folded);
  const auto read = [&](int position, int string, T& sum) {
    sum += shift * read_only(panel + (left + string) * warp_size + position);
  };
  square.finish(read, [&](int position, int string, T sum) {
    const StoredRows::Place place = stored.place(position, string);
    if (place.exists) out[place.index] = place.factor * sum;
  });
}

// Adds H_alpha C to `out`. Here each run is 32 columns, counted from the first that may be read.
template <class T>
__global__ void GPUCI_SQUARE_BOUNDS(T)
    multiply_alpha(BlockLayout layout, Squares squares, SourceRows<T> c, GroupedMatrix<T> alpha,
                   bool is_folded, T* out) {
  if (!squares.is_inside()) return;
  const i64 top = alpha.edges[squares.group()], bottom = alpha.edges[squares.group() + 1];
  const RowRange present = c.present(layout, top);
  const i64 left = present.begin + squares.run() * warp_size;
  const bool is_stored = top + lane() < bottom && left < layout.width(top + lane());
  if (left >= present.end || !__any_sync(all_lanes, is_stored)) return;
  Square<T> square{};
  square.multiply(alpha, squares.group(), (int)min(present.end - left, (i64)warp_size),
                  [&](i64 source) { return c[source].at(left); });
  const StoredRows stored(layout, top, bottom, left, is_folded);
  const auto read = [&](int position, int string, T& sum) {
    const StoredRows::Place place = stored.place(string, position);
    sum = place.factor * sum + out[place.exists ? place.index : 0];
  };
  square.finish(read, [&](int position, int string, T sum) {
    const StoredRows::Place place = stored.place(string, position);
    if (place.exists) out[place.index] = sum;
  });
}

}  // namespace gpuci

// These kernels compute dense arrays over all pairs of determinants of two lists (matrix elements,
// excitation levels and phases), and the diagonal elements of one space.
#include "../slater.h"
#include "warp.cuh"

namespace gpuci {

constexpr int tile_columns = 256;  // This is also the number of threads in a block.

// A tile is one thread block's part of the output. It pairs a few bras, which all threads read from
// shared memory, with one ket for each thread.
struct Tile {
  DeterminantList bras;
  i64 first_row, column;
};

GPUCI_INLINE Tile load_tile(DeterminantList bra, i64 kets, int tile_rows) {
  extern __shared__ u64 tile_words[];
  const u32 tiles_across = (u32)((kets + tile_columns - 1) / tile_columns);
  const i64 first_row = (i64)(blockIdx.x / tiles_across) * tile_rows;
  const int rows = (int)min((i64)tile_rows, bra.size - first_row), count = rows * bra.words;
  for (int i = threadIdx.x; i < count; i += tile_columns) {
    tile_words[i] = bra.alpha[first_row * bra.words + i];
    tile_words[count + i] = bra.beta[first_row * bra.words + i];
  }
  __syncthreads();
  const i64 column = (i64)(blockIdx.x % tiles_across) * tile_columns + threadIdx.x;
  return {{tile_words, tile_words + count, rows, bra.words}, first_row, column};
}

template <int W>
__global__ void pair_excitations(DeterminantList bra, DeterminantList ket, int tile_rows,
                                 i16* levels, i8* phases) {
  const Tile tile = load_tile(bra, ket.size, tile_rows);
  if (tile.column >= ket.size) return;
  const Determinant<W> own = ket.at<W>(tile.column);
  i64 place = tile.first_row * ket.size + tile.column;
  for (int row = 0; row < (int)tile.bras.size; ++row, place += ket.size) {
    const Determinant<W> other = tile.bras.at<W>(row);
    levels[place] = (i16)excitation_level(other, own);
    phases[place] = (i8)excitation_phase(other, own);
  }
}

// Nearly all matrix elements are zero. Each warp queues the few coupled pairs, and evaluates them
// 32 at a time.
template <class T, int W>
__global__ void pair_elements(Tables<T> tables, DeterminantList bra, DeterminantList ket,
                              int tile_rows, double shift, T* out) {
  __shared__ int queues[tile_columns / warp_size][2 * warp_size];
  int* queue = queues[threadIdx.x / warp_size];
  const Tile tile = load_tile(bra, ket.size, tile_rows);
  const i64 first_column = tile.column - lane();
  if (first_column >= ket.size) return;
  const bool inside = tile.column < ket.size;
  const Determinant<W> own = ket.at<W>(inside ? tile.column : first_column);
  T* corner = out + tile.first_row * ket.size + first_column;
  const int rows = (int)tile.bras.size;

  for (int row = 0, queued = 0; row < rows || queued;) {
    for (; row < rows && queued < warp_size; ++row) {
      const bool coupled = excitation_level(tile.bras.at<W>(row), own) <= 2;
      const int place = claim_place(inside && coupled, queued);
      if (inside && coupled) queue[place] = row * warp_size + lane();
      if (inside && !coupled) corner[row * ket.size + lane()] = T{};
    }
    __syncwarp();  // Each lane is about to read what others queued.
    const int taken = min(queued, warp_size);
    queued -= taken;
    if (lane() < taken) {
      const int pair = queue[queued + lane()], i = pair / warp_size, j = pair % warp_size;
      corner[i * ket.size + j] =
          matrix_element(tables, tile.bras.at<W>(i), ket.at<W>(first_column + j), shift);
    }
    __syncwarp();  // The queue entries just read are about to be overwritten.
  }
}

// If `beta_count` is not 0, `dets` holds the two string sets of a product space.
template <class T, int W>
__global__ void diagonal_elements(Tables<T> tables, DeterminantList dets, i64 beta_count, T* out) {
  const i64 row = thread_number();
  if (row >= dets.size) return;
  const String<W> alpha(dets.alpha, beta_count ? row / beta_count : row, dets.words);
  const String<W> beta(dets.beta, beta_count ? row % beta_count : row, dets.words);
  out[row] = diagonal_element(tables, Determinant<W>{alpha, beta});
}

}  // namespace gpuci

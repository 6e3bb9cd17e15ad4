// This is the vector algebra of Davidson's method (J. Comput. Phys. 17, 87 (1975)). The vectors are
// the rows of (count, size) arrays.
//
// A sum over a vector is split into slices, the parts that single warps compute. A second launch
// adds them up in a fixed order, so the results are reproducible.
#include "warp.cuh"

namespace gpuci {

template <class T>
struct Vectors {
  const T* data;
  int count;
  i64 size;

  GPUCI_INLINE T at(int vector, i64 column) const { return data[vector * size + column]; }
};

// One warp or thread handles this many vectors at once. gpuci/backends/cuda/vectors.py must agree.
constexpr int left_group = 4, right_group = 2, combined_group = 8, corrected_group = 4;

GPUCI_INLINE int groups_in(int count, int group) { return (count + group - 1) / group; }

// Writes each slice of <left i|right j> to parts[i][j][slice]. Adjacent warps read the same slice,
// so that they share it in the cache.
template <class T>
__global__ void overlap_slices(Vectors<T> left, Vectors<T> right, int slices, T* parts) {
  const int across = groups_in(right.count, right_group);
  const i64 tiles = (i64)groups_in(left.count, left_group) * across, slice = warp_number() / tiles;
  if (slice >= slices) return;
  const int tile = (int)(warp_number() % tiles);
  const int top = tile / across * left_group, side = tile % across * right_group;
  const int rows = left.count - top, columns = right.count - side;

  T sums[left_group][right_group] = {};
  for (i64 n = slice * warp_size + lane(); n < left.size; n += slices * warp_size) {
    T kets[right_group];
    for (int j = 0; j < right_group; ++j) kets[j] = j < columns ? right.at(side + j, n) : T{};
    for (int i = 0; i < left_group; ++i) {
      const T bra = i < rows ? conjugate(left.at(top + i, n)) : T{};
      for (int j = 0; j < right_group; ++j) sums[i][j] += bra * kets[j];
    }
  }
#pragma unroll
  for (int i = 0; i < left_group; ++i)
#pragma unroll
    for (int j = 0; j < right_group; ++j) {
      if (i >= rows || j >= columns) continue;
      const T sum = warp_sum(sums[i][j]);
      if (lane() == 0) parts[((i64)(top + i) * right.count + side + j) * slices + slice] = sum;
    }
}

// A warp adds up the slices of one sum.
template <class T>
GPUCI_INLINE T sum_of_slices(const T* parts, i64 entry, int slices) {
  T sum{};
  for (int slice = lane(); slice < slices; slice += warp_size) sum += parts[entry * slices + slice];
  return warp_sum(sum);
}

template <class T>
__global__ void add_slices(const T* parts, i64 count, int slices, T* sums) {
  const i64 entry = warp_number();
  if (entry >= count) return;
  const T sum = sum_of_slices(parts, entry, slices);
  if (lane() == 0) sums[entry] = sum;
}

// Computes the (count, width) array out = weights times the columns of `from` that start at
// `first`. A thread owns a column, and reads all of it before it writes a group of results. So
// `out` may overwrite `from` if there is only one group.
template <class T>
__global__ void combine_vectors(const T* weights, int count, Vectors<T> from, i64 first, i64 width,
                                T* out) {
  const i64 n = thread_number();
  if (n >= width) return;
  for (int top = 0; top < count; top += combined_group) {
    T sums[combined_group] = {};
    for (int m = 0; m < from.count; ++m) {
      const T entry = from.at(m, first + n);
#pragma unroll
      for (int k = 0; k < combined_group; ++k) {
        if (top + k >= count) break;
        sums[k] += weights[(i64)(top + k) * from.count + m] * entry;
      }
    }
#pragma unroll
    for (int k = 0; k < combined_group; ++k)
      if (top + k < count) out[(top + k) * width + n] = sums[k];
  }
}

// The fields are those of gpuci.backends.protocol.RitzPairs; `images` are the sigma vectors.
template <class T>
struct RitzPairs {
  Vectors<T> basis;
  const T* images;
  const T* weights;
  const double* values;
  const double* floors;
  int count;

  GPUCI_INLINE double denominator(int pair, double energy) const {
    return fmax(fabs(energy - values[pair]), floors[pair]);
  }
};

// Writes Davidson's correction vectors, the preconditioned residuals, to `out`. The squared norms
// of the residuals before preconditioning go to parts[pair][slice].
template <class T>
__global__ void correct_pairs(RitzPairs<T> pairs, const double* diagonal, int slices, T* out,
                              double* parts) {
  const int groups = groups_in(pairs.count, corrected_group);
  const i64 slice = warp_number() / groups, size = pairs.basis.size;
  if (slice >= slices) return;
  const int top = (int)(warp_number() % groups) * corrected_group, count = pairs.count - top;

  double squares[corrected_group] = {};
  for (i64 n = slice * warp_size + lane(); n < size; n += slices * warp_size) {
    T vectors[corrected_group] = {}, images[corrected_group] = {};
#pragma unroll 1  // Unrolling takes over 64 registers, so that fewer warps would fit.
    for (int m = 0; m < pairs.basis.count; ++m) {
      const T vector = pairs.basis.at(m, n), image = pairs.images[m * size + n];
#pragma unroll
      for (int k = 0; k < corrected_group; ++k) {
        if (k >= count) break;
        const T weight = pairs.weights[(i64)(top + k) * pairs.basis.count + m];
        vectors[k] += weight * vector, images[k] += weight * image;
      }
    }
#pragma unroll
    for (int k = 0; k < corrected_group; ++k) {
      if (k >= count) break;
      const T residual = images[k] - pairs.values[top + k] * vectors[k];
      squares[k] += real_part(conjugate(residual) * residual);
      out[(top + k) * size + n] = 1 / pairs.denominator(top + k, diagonal[n]) * residual;
    }
  }
#pragma unroll
  for (int k = 0; k < corrected_group; ++k) {
    if (k >= count) break;
    const double sum = warp_sum(squares[k]);
    if (lane() == 0) parts[(i64)(top + k) * slices + slice] = sum;
  }
}

// The fields are those of gpuci.backends.protocol.Preconditioner.
template <class T>
struct Preconditioner {
  const double* diagonal;
  const i64* places;
  const double* values;
  const T* vectors;
};

// Within a P-space of `order` determinants, this makes the corrections those of its eigenvalues and
// not of the diagonal. A thread block takes one Ritz pair, and has 2 `order` numbers of `scratch`.
template <class T>
__global__ void precondition_p_space(RitzPairs<T> pairs, Preconditioner<T> p, i64 order, T* scratch,
                                     T* corrections) {
  const int pair = blockIdx.x;
  T *const row = corrections + pair * pairs.basis.size, *const residual =
                                                            scratch + 2 * pair * order;
  T* const parts = residual + order;
  for (i64 i = threadIdx.x; i < order; i += blockDim.x)
    residual[i] = pairs.denominator(pair, p.diagonal[p.places[i]]) * row[p.places[i]];
  __syncthreads();
  for (i64 j = threadIdx.x; j < order; j += blockDim.x) {
    T sum{};
    for (i64 i = 0; i < order; ++i) sum += conjugate(p.vectors[i * order + j]) * residual[i];
    parts[j] = 1 / pairs.denominator(pair, p.values[j]) * sum;
  }
  __syncthreads();
  for (i64 i = threadIdx.x / warp_size; i < order; i += blockDim.x / warp_size) {
    T sum{};
    for (i64 j = lane(); j < order; j += warp_size) sum += p.vectors[i * order + j] * parts[j];
    sum = warp_sum(sum);
    if (lane() == 0) row[p.places[i]] = sum;
  }
}

constexpr int most_step_pairs = 4;  // This is MOST_STEP_PAIRS of gpuci/backends/protocol.py.

// One thread block finds the (count, old + count) weights that orthonormalise `count` vectors after
// `old` orthonormal ones, by Gram-Schmidt. `sums` gets their (old + count, count) overlaps, and
// then a row with the squared residual norms. Dependent vectors give weights of zero or large
// errors.
template <class T>
__global__ void orthonormal_weights(const T* overlaps, int overlap_slices, const double* squares,
                                    int square_slices, int old, int count, T* sums, T* weights) {
  __shared__ T gram[most_step_pairs][most_step_pairs], mixing[most_step_pairs][most_step_pairs];
  const int size = old + count;
  for (int i = threadIdx.x / warp_size; i < (size + 1) * count; i += blockDim.x / warp_size) {
    const T sum = i < size * count ? sum_of_slices(overlaps, i, overlap_slices)
                                   : T{} + sum_of_slices(squares, i % count, square_slices);
    if (lane() == 0) sums[i] = sum;
  }
  __syncthreads();
  if (threadIdx.x < count * count) {
    const int i = threadIdx.x / count, j = threadIdx.x % count;
    T along{};
    for (int m = 0; m < old; ++m) along += conjugate(sums[m * count + i]) * sums[m * count + j];
    gram[i][j] = sums[(old + i) * count + j] - along;
    mixing[i][j] = T{} + double(i == j);
  }
  __syncthreads();
  for (int j = 0; j < count && threadIdx.x == 0; ++j) {
    double square = real_part(gram[j][j]);
    for (int earlier = 0; earlier < j; ++earlier) {
      T along{};
      for (int i = 0; i < j; ++i) along += conjugate(mixing[earlier][i]) * gram[i][j];
      for (int i = 0; i < j; ++i) mixing[j][i] = mixing[j][i] - along * mixing[earlier][i];
      square -= real_part(conjugate(along) * along);
    }
    for (int i = 0; i <= j; ++i) mixing[j][i] = (square > 0 ? 1 / sqrt(square) : 0) * mixing[j][i];
  }
  __syncthreads();
  for (int entry = threadIdx.x; entry < count * size; entry += blockDim.x) {
    const int j = entry / size, m = entry % size;
    T along{};
    for (int i = 0; i < count && m < old; ++i) along += sums[m * count + i] * mixing[j][i];
    weights[entry] = m < old ? T{} - along : mixing[j][m - old];
  }
}

// A Wide is an integer modulo 2^128.
struct Wide {
  u64 low, high;
};

GPUCI_INLINE Wide multiply_add(Wide a, Wide b, Wide c) {
  const u64 low = a.low * b.low + c.low;
  return {low, __umul64hi(a.low, b.low) + a.low * b.high + a.high * b.low + c.high + (low < c.low)};
}

// This is the step x -> factor x + increment of a linear congruential generator.
struct Step {
  Wide factor, increment;

  GPUCI_INLINE Wide operator()(Wide x) const { return multiply_add(factor, x, increment); }
  GPUCI_INLINE Step twice() const { return {multiply_add(factor, factor, {}), (*this)(increment)}; }
};

constexpr int numbers_per_thread = 32;

// Writes the random numbers that NumPy's PCG64 gives from this state, so that all backends have the
// same start vectors. Each thread jumps ahead to its first number, and then takes every 32nd.
__global__ void fill_uniform(Wide state, Step step, i64 size, double* out) {
  const i64 first = warp_number() * warp_size * numbers_per_thread + lane();
  Step stride = step;
  for (int span = 1; span < warp_size; span *= 2) stride = stride.twice();
  for (i64 left = first + 1; left; left /= 2, step = step.twice())
    if (left & 1) state = step(state);
  for (i64 n = first; n < min(size, first + warp_size * numbers_per_thread); n += warp_size) {
    const u64 folded = state.high ^ state.low, turn = state.high >> 58;
    out[n] = (double)((folded >> turn | folded << (-turn & 63)) >> 11) / (1ull << 53);
    state = stride(state);
  }
}

}  // namespace gpuci

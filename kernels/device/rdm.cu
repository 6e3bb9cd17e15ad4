// These kernels compute reduced density matrices (../rdm.h). The terms are added in fixed point, so
// the totals do not depend on the order of the threads.
#include "../rdm.h"
#include "excited.cuh"
#include "neighbours.cuh"

namespace gpuci {

struct AtomicAdd {
  GPUCI_INLINE void operator()(u64* sum, u64 value) const { atomicAdd(sum, value); }
};

// The fields are those of a gpuci.backends.density.FixedSums, and `array` holds its sums.
struct FixedSums {
  i64* array;
  double scale;
  i32 norb, particles;
  i32 half;  // Take each pair of determinants once, and the diagonal at half its weight.

  GPUCI_INLINE DensitySums<AtomicAdd> view() const {
    return {density_arrays((u64*)array, norb, particles), {}};
  }
};

// Each bra and each ket has a row of `width` CI coefficients: one in a list, and one for each
// string of the other spin in a product space. The weight of a pair is the dot product of its two
// rows.
struct Coefficients {
  const double* left;
  const double* right;
  i64 width;
};

constexpr int columns_per_lane = 6;

// A piece is the columns of one bra's row that a warp holds in registers.
struct RowPiece {
  double left[columns_per_lane];
  const double* right;
  i64 width, first;

  GPUCI_INLINE RowPiece(Coefficients c, i64 row, i64 piece, double scale)
      : right(c.right), width(c.width), first(piece * columns_per_lane * warp_size + lane()) {
    if (width == 1) first = 0;
#pragma unroll
    for (int k = 0; k < columns_per_lane; ++k) {
      const i64 column = first + k * warp_size;
      left[k] = column < width ? scale * c.left[row * width + column] : 0;
    }
  }

  // Returns the piece's dot product with each lane's ket. All lanes call this together, since the
  // whole warp reads long rows, one after another.
  GPUCI_INLINE double weight(bool wanted, i32 ket) const {
    if (width == 1) return wanted ? left[0] * right[ket] : 0;
    double own = 0;
    for (u32 waiting = __ballot_sync(all_lanes, wanted); waiting; waiting &= waiting - 1) {
      const int owner = lowest_bit(waiting);
      const double* row = right + __shfl_sync(all_lanes, ket, owner) * width;
      double sum = 0;
#pragma unroll
      for (int k = 0; k < columns_per_lane; ++k)
        if (first + k * warp_size < width) sum += left[k] * row[first + k * warp_size];
      sum = warp_sum(sum);
      if (lane() == owner) own = sum;
    }
    return own;
  }
};

// Adds the single and double excitations, with a warp for each piece of each row. The weight of a
// bra with the ket that equals it goes to `diagonal`, for add_diagonals.
template <int W>
__global__ void add_excitations(Neighbours index, DeterminantList bra, Coefficients coefficients,
                                FixedSums totals, u64* diagonal) {
  const i64 piece = warp_number() / bra.size, row = warp_number() % bra.size;
  if (piece * columns_per_lane * warp_size >= coefficients.width) return;
  const RowPiece own(coefficients, row, piece, totals.scale);
  const DensitySums<AtomicAdd> sums = totals.view();
  // With `half`, each pair is taken in one order, such that every row keeps about half its pairs.
  const auto takes = [&](i32 column) {
    return !totals.half || (column < row) == ((column ^ row) & 1);
  };

  for_each_double(index, row, [&](bool found, i32 column, int first, int second, Double e) {
    found = found && takes(column);
    const u64 weight = to_fixed(own.weight(found, column));
    if (!weight) return;
    if (first == second)
      sums.add_double(first, e, weight);
    else
      sums.add_opposite(e, weight);
  });
  const Determinant<W> det = bra.at<W>(row);
  for_each_single(index, row, [&](bool found, i32 column, int spin, Single e) {
    found = found && takes(column);
    const u64 weight = to_fixed(own.weight(found, column));
    if (weight)
      sums.add_single(spin, e, spin ? det.beta : det.alpha, spin ? det.alpha : det.beta, weight);
  });
  const i32 twin = index.twin(row);
  const double weight = own.weight(lane() == 0 && twin >= 0, twin);
  if (lane() == 0) atomicAdd(diagonal + row, to_fixed(totals.half ? weight / 2 : weight));
}

// Nearly all determinants share their lowest orbitals, so adding each diagonal term separately
// would make all warps contend for a few addresses. Instead a warp sums `chunk` rows for one
// spin-orbital p, with a lane for each of 32 spin-orbitals k.
__global__ void add_diagonals(DeterminantList dets, const u64* weights, i64 chunk,
                              FixedSums totals) {
  const int norb = totals.norb, blocks = (norb + warp_size - 1) / warp_size;
  const int partners = totals.particles == 1 ? 1 : 2 * blocks;
  const i64 task = warp_number() / partners, begin = task / (2 * norb) * chunk;
  const int spin = task / norb % 2, p = task % norb, partner = warp_number() % partners;
  const int other = totals.particles == 1 ? spin : partner / blocks;
  const int block = totals.particles == 1 ? p / warp_size : partner % blocks;
  if (other < spin || (other == spin && block > p / warp_size)) return;

  const auto bits = [&](int of_spin, i64 row, int of_block) {
    const u64 word = (of_spin ? dets.beta : dets.alpha)[row * dets.words + of_block / 2];
    return (u32)(word >> of_block % 2 * warp_size);
  };
  u64 sum = 0;
  for (i64 first = begin; first < begin + chunk && first < dets.size; first += warp_size) {
    const i64 row = first + lane();
    const bool has_p = row < dets.size && (bits(spin, row, p / warp_size) >> p % warp_size & 1);
    const u32 occupied = has_p ? bits(other, row, block) : 0;
    const u64 weight = has_p ? weights[row] : 0;
    for (u32 waiting = __ballot_sync(all_lanes, has_p); waiting; waiting &= waiting - 1) {
      const int owner = lowest_bit(waiting);
      const u64 value = __shfl_sync(all_lanes, weight, owner);
      if (__shfl_sync(all_lanes, occupied, owner) >> lane() & 1) sum += value;
    }
  }
  if (sum) totals.view().add_occupied(spin, p, other, block * warp_size + lane(), sum);
}

// The alpha-beta density of two product spaces is a sum of matrix products A B, which cuBLAS does.
// A task is one alpha string of the bra, with `length` beta strings of the ket. Its A[link][string]
// holds the rows of the ket's C that the alpha single excitations reach. Its B[string][pair] holds
// the elements of the bra's row that the beta orbital pairs reach. Both are padded with zeros.
struct MixedTasks {
  const i64* rows;    // These are the alpha strings of the bra, each of which has `chunks` tasks.
  const i64* start;   // This is the first link of each of those strings.
  const Link* links;  // The target is the ket string, and the index is p * norb + q.
  i64 first, count;
  i32 chunks, length, most_links, pairs;

  GPUCI_INLINE i64 row(i64 task) const { return rows[(first + task) / chunks]; }
  GPUCI_INLINE i64 first_string(i64 task) const { return (first + task) % chunks * length; }
  // Returns null for padding.
  GPUCI_INLINE const Link* link(i64 task, int number) const {
    const i64 place = start[row(task)] + number;
    return place < start[row(task) + 1] ? links + place : nullptr;
  }
};

struct Matrix {
  const double* data;
  i64 width;
};

// A warp writes one row of A.
__global__ void gather_kets(MixedTasks tasks, Matrix right, double* a) {
  const i64 task = warp_number() / tasks.most_links;
  if (task >= tasks.count) return;
  const Link* link = tasks.link(task, warp_number() % tasks.most_links);
  const i64 first = tasks.first_string(task), present = link ? right.width - first : 0;
  const double* from = right.data + (link ? link_target(*link) * right.width + first : 0);
#pragma unroll 4
  for (int k = lane(); k < tasks.length; k += warp_size)
    a[warp_number() * tasks.length + k] = k < present ? read_only(from + k) : 0;
}

// `blocks` thread blocks write the B of one task. bras[ket string][pair] is an Excited.
__global__ void gather_bras(MixedTasks tasks, u32 blocks, const u32* bras, Matrix left, double* b) {
  const i64 task = blockIdx.x / blocks, size = (i64)tasks.length * tasks.pairs;
  const double* row = left.data + tasks.row(task) * left.width;
  bras += tasks.first_string(task) * tasks.pairs;
#pragma unroll 4
  for (i64 k = blockIdx.x % blocks * blockDim.x + threadIdx.x; k < size; k += blocks * blockDim.x) {
    const Excited bra{bras[k]};
    const double value = bra.string() == Excited::no_string ? 0 : read_only(row + bra.string());
    b[task * size + k] = with_parity(value, bra.parity());
  }
}

// A warp adds one row of a product to mixed[alpha pair][beta pair], whose rows are `stride` long.
__global__ void add_mixed(MixedTasks tasks, const double* products, const i32* beta_pairs,
                          double scale, i64 stride, u64* mixed) {
  const i64 task = warp_number() / tasks.most_links;
  if (task >= tasks.count) return;
  const Link* link = tasks.link(task, warp_number() % tasks.most_links);
  for (int k = lane(); k < tasks.pairs && link; k += warp_size)
    if (const u64 value = to_fixed(scale * products[warp_number() * tasks.pairs + k]))
      atomicAdd(mixed + link_index(*link) * stride + beta_pairs[k],
                negated_if(value, link_parity(*link)));
}

}  // namespace gpuci

// These kernels compute reduced density matrices (../rdm.h). The terms are added in fixed point, so
// the totals do not depend on the order of the threads.
#include "../rdm.h"
#include "mma.cuh"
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

constexpr int columns_per_lane = 8;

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

// These are the single excitations between the alpha strings of two product spaces. Those of one
// bra string are taken in chunks of 40.
struct AlphaLinks {
  const i64* start;   // This is the first link of each bra string.
  const Link* links;  // The target is the ket string, and the index is p * norb + q.
  i64 rows;
  i32 chunks;
};

// These are some of the beta orbital pairs that have single excitations, in chunks of 32.
struct BetaPairs {
  const i32* pairs;     // The padding repeats a pair, and reaches no string.
  const u32* replaced;  // Replaced[chunk][step of 4 ket strings][lane] holds the bra strings.
  i32 chunks;
};

struct Matrix {
  const double* data;
  i64 width;
};

constexpr int link_tiles = 5, chunk_links = link_tiles * tile_width;

// Adds the alpha-beta two-particle density matrix between two product spaces. A warp takes one row
// of the bra's C, and applies the excitations of 32 beta pairs to it. It multiplies the results by
// the rows of the ket's C that 40 alpha single excitations reach.
__global__ void __launch_bounds__(128)
    add_mixed(AlphaLinks alpha, BetaPairs beta, Matrix left, Matrix right, double scale, i64 pairs,
              u64* mixed) {
  const i64 task = warp_number() / beta.chunks, row = task / alpha.chunks;
  if (row >= alpha.rows) return;
  const i64 first = alpha.start[row] + task % alpha.chunks * chunk_links;
  const i64 end = alpha.start[row + 1], chunk = warp_number() % beta.chunks;
  if (first >= end) return;
  const double* kets[link_tiles];
#pragma unroll
  for (int n = 0; n < link_tiles; ++n) {
    const Link link = alpha.links[min(first + tile_width * n + quad(), end - 1)];
    kets[n] = right.data + link_target(link) * right.width;
  }
  const double* bra = left.data + row * left.width;
  const u32 last = (u32)right.width - 1, steps = last / tile_depth + 1;
  const Replaced* replaced =
      reinterpret_cast<const Replaced*>(beta.replaced) + chunk * steps * warp_size + lane();

  Tile<double> sums[2][link_tiles] = {};
#pragma unroll 1
  for (u32 step = 0; step < steps; ++step) {
    const Replaced targets = replaced[(i64)step * warp_size];
    if (!__any_sync(all_lanes, targets.nearest() != Replaced::no_string)) continue;
    double a[2][2], b[link_tiles];
#pragma unroll
    for (int n = 0; n < link_tiles; ++n)
      b[n] = read_only(kets[n] + min(step * tile_depth + quad_lane(), last));
#pragma unroll
    for (int e = 0; e < 4; ++e) {
      const bool exists = targets.string(e) != Replaced::no_string;
      const double value = read_only(bra + (exists ? targets.string(e) : 0));
      a[e / 2][e % 2] = exists ? with_parity(value, targets.parity(e)) : 0;
    }
#pragma unroll
    for (int i = 0; i < 2 * link_tiles; ++i) add_product(sums[i % 2][i / 2], a[i % 2], b[i / 2]);
  }

#pragma unroll
  for (int i = 0; i < 2 * link_tiles; ++i)
#pragma unroll
    for (int e = 0; e < 4; ++e) {
      const i64 place = first + tile_width * (i / 2) + Tile<double>::column(e);
      const u64 value = to_fixed(scale * sums[i % 2][i / 2].of[e]);
      if (place >= end || !value) continue;
      const Link link = alpha.links[place];
      const i32 rs = beta.pairs[(2 * chunk + i % 2) * tile_height + Tile<double>::row(e)];
      atomicAdd(mixed + link_index(link) * pairs + rs, negated_if(value, link_parity(link)));
    }
}

}  // namespace gpuci

// Density matrices. Scattered terms are added as integers, whose total has no order; the rest have
// one writer.
#include "../rdm.h"
#include "neighbours.cuh"

namespace gpuci {

struct AtomicAdd {
  GPUCI_INLINE void operator()(u64* sum, u64 value) const { atomicAdd(sum, value); }
};

// A gpuci.backends.density.FixedSums.
struct FixedSums {
  i64* array;
  double scale;
  i32 norb, particles;
  i32 half;  // Take each pair of determinants once, and the diagonal at half its weight.

  GPUCI_INLINE DensitySums<AtomicAdd> view() const {
    return {density_arrays((u64*)array, norb, particles), {}};
  }
};

// A row of `width` coefficients for each bra and each ket: one for a list, and in a product space
// one for each string of the other spin. A pair weighs the dot product of its rows.
struct Coefficients {
  const double* left;
  const double* right;
  i64 width;
};

constexpr int columns_per_lane = 8;

// A warp's columns of one bra's row, held in registers.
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

  // All lanes call this together. Long rows are read by the whole warp, one after another.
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

// A warp for each piece of each row. The weight of a row's own determinant goes to `diagonal`.
template <int W>
__global__ void add_excitations(Neighbours index, RowList rows, DeterminantList bra,
                                Coefficients coefficients, FixedSums totals, u64* diagonal) {
  const i64 piece = warp_number() / rows.size, row = rows.rows[warp_number() % rows.size];
  if (piece * columns_per_lane * warp_size >= coefficients.width) return;
  const RowPiece own(coefficients, row, piece, totals.scale);
  const DensitySums<AtomicAdd> sums = totals.view();
  // Half of the pairs, chosen so that every row keeps about half of its own.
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

// Nearly all determinants share their lowest orbitals, so adding each diagonal on its own would
// queue every warp at a few addresses. Instead a warp sums `chunk` rows for one spin-orbital p,
// with a lane for each of 32 spin-orbitals k.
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

// The links of one spin's strings, grouped by the orbital pairs that have any.
struct PairLinks {
  const i64* pairs;
  const i64* start;  // By pair.
  const u64* bras;
  const u64* kets;
  i64 count;
};

struct Matrix {
  const double* data;
  i64 width;
};

// The opposite-spin density of two product spaces: a warp for each entry. Lanes take neighbouring
// beta links, and the warps of a block read the same rows. If there are few beta links, groups of
// lanes share out the alpha links.
__global__ void mixed_density(PairLinks alpha, PairLinks beta, Matrix left, Matrix right, i64 pairs,
                              double* mixed) {
  if (warp_number() >= alpha.count * beta.count) return;
  const i64 pq = alpha.pairs[warp_number() / beta.count],
            rs = beta.pairs[warp_number() % beta.count];
  const i64 begin = beta.start[rs], end = beta.start[rs + 1];
  int group = warp_size;
  while (group > 1 && (end - begin + group - 1) / group * group > (end - begin) * 5 / 4) group /= 2;

  double sum = 0;
  for (i64 b = begin + lane() % group; b < end; b += group) {
    const Link bra = beta.bras[b], ket = beta.kets[b];
    const double *x = left.data + link_target(bra), *y = right.data + link_target(ket);
    double part = 0;
    for (i64 a = alpha.start[pq] + lane() / group; a < alpha.start[pq + 1];
         a += warp_size / group) {
      const Link up = alpha.bras[a], down = alpha.kets[a];
      part += with_parity(x[link_target(up) * left.width], link_parity(up ^ down)) *
              y[link_target(down) * right.width];
    }
    sum += with_parity(part, link_parity(bra ^ ket));
  }
  sum = warp_sum(sum);
  if (lane() == 0) mixed[pq * pairs + rs] = sum;
}

}  // namespace gpuci

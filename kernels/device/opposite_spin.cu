// These kernels compute the alpha-beta term of sigma, sum (pq|rs) E_alpha[pq] C E_beta[rs]^T.
// ../product.h cites the method, and defines classes, slots, alpha terms and their weights.
//
// A thread block owns one row of sigma, whose alpha single excitations read a few dozen rows of C.
// A small dense product of those rows with the integrals gives one value for each beta pair rs and
// each ket string. Each value is added, straight from its register, to the beta string that rs
// excites the ket to. These sums are in fixed point, so they have the same bits in any order of
// threads. Where most of those excitations leave a sampled set of strings, only the values of the
// others are computed.
#include "../product.h"
#include "mma.cuh"

namespace gpuci {

// A T consists of this many real numbers.
template <class T>
constexpr int parts = sizeof(T) / sizeof(double);

// A step is one tensor-core product (mma.cuh), over four alpha terms. The weights of two steps are
// stored together. A pass takes at most `pass_terms` alpha terms, whose elements of C stay in
// registers.
constexpr int double_step = 2 * tile_depth;
template <class T>
constexpr int pass_terms = parts<T> == 1 ? 9 * double_step : 4 * double_step;
// A warp multiplies this many tiles of 16 beta strings, and of 8 beta pairs, at once.
constexpr int column_tiles = 1;
template <class T>
constexpr int pair_tiles = parts<T> == 1 ? 2 : 1;

GPUCI_INLINE double magnitude(double x) { return fabs(x); }
GPUCI_INLINE double magnitude(Complex x) { return fabs(x.re) + fabs(x.im); }

// Returns a b + c. The fma is explicit, so that the last bit does not depend on the compiler.
GPUCI_INLINE double fused(double a, double b, double c) { return fma(a, b, c); }
GPUCI_INLINE Complex fused(Complex a, Complex b, Complex c) {
  return {fma(-a.im, b.im, fma(a.re, b.re, c.re)), fma(a.im, b.re, fma(a.re, b.im, c.im))};
}

// Finds the largest magnitude in each row of C, or NaN if the row has one. Each thread block
// handles one row.
template <class T>
__global__ void row_maxima(BlockLayout layout, SourceRows<T> c, double* maxima) {
  __shared__ u64 of_warp[warp_size];
  const i64 row = blockIdx.x;
  const RowRange present = c.present(layout, row);
  const SplitRow<T> values = c[row];
  // Magnitudes keep their order when their bits are compared as integers, and NaN is the largest.
  u64 largest = 0;
#pragma unroll 4
  for (i64 column = present.begin + threadIdx.x; column < present.end; column += blockDim.x)
    largest = max(largest, bits_of(magnitude(*values.at(column))) << 1 >> 1);
  largest = ~warp_min(~largest);
  if (lane() == 0) of_warp[threadIdx.x / warp_size] = largest;
  __syncthreads();
  if (threadIdx.x) return;
  for (int warp = 1; warp < blockDim.x / warp_size; ++warp) largest = max(largest, of_warp[warp]);
  maxima[row] = double_from(largest);
}

// These are the beta single excitations, by ket string and orbital pair, either in lists or in a
// table. The pairs of each slot are padded to whole tiles of 8.
struct BetaMoves {
  // The shape is [tile of pairs][8]. The padding repeats a pair, and reaches no string.
  const i32* pairs;
  // This holds the first tile of pairs of each slot, and then the number of tiles.
  const i64* slot_start;
  // The list of [slot][ket string] begins here in `links`. A link's target numbers the bra string
  // within its class, and its index is a position in `pairs`.
  GPUCI_NULLABLE const i64* link_start;
  GPUCI_NULLABLE const u64* links;
  // Replaced[tile of 16 strings][tile of pairs][lane] numbers the strings within their class.
  GPUCI_NULLABLE const u32* replaced;
  // [tile of strings][tile of pairs] is the lowest string that those excitations reach.
  GPUCI_NULLABLE const u32* nearest;
  // This is the tile of each string. Each class begins a new tile.
  GPUCI_NULLABLE const i64* tile_of;
  i64 strings;
  i32 slots;
};

template <class T>
struct OppositeSpin {
  StringLinks alpha;
  BetaMoves beta;
  MixedTable<T> mixed;
  // For each alpha pair, this is the sum of |(pq|rs)| over the beta pairs.
  const double* pair_sums;
};

// A thread block's dynamic shared memory holds `weights` numbers of type T, and then the sums of a
// row. If the sums do not fit, each block has `stride` words of `spilled`, in global memory, for
// them.
struct RowMemory {
  GPUCI_NULLABLE u64* spilled;
  i64 stride;
  i32 weights;
};

// This is one row of sigma in fixed point, in shared memory or, if Spilled, in global memory.
template <bool Spilled>
struct FixedRow {
  u64* words;
  u32 size;

  GPUCI_INLINE void clear() const {
    for (u32 i = threadIdx.x; i < size; i += blockDim.x) words[i] = 0;
  }

  // Adds scale * values to the target strings below `width`; the others are not stored.
  GPUCI_INLINE void add(const Tile<double>& values, Replaced targets, double scale, u32 width,
                        u32 part = 0) const {
    u64 fixed[4];
    u32 places[4];
    bool wanted[4];
#pragma unroll
    for (int e = 0; e < 4; ++e) {
      fixed[e] = (u64)__double2ll_rn(with_parity(scale, targets.parity(e)) * values.of[e]);
      places[e] = part + targets.string(e), wanted[e] = targets.string(e) < width;
      if (Spilled && wanted[e]) atomicAdd(words + places[e], fixed[e]);
    }
    if (!Spilled) add_to_halves(halves(), halves() + size, places, fixed, wanted);
  }
  GPUCI_INLINE void add(const Tile<Complex>& values, Replaced targets, double scale,
                        u32 width) const {
    const Complex* z = values.of;
    add(Tile<double>{{z[0].re, z[1].re, z[2].re, z[3].re}}, targets, scale, width);
    add(Tile<double>{{z[0].im, z[1].im, z[2].im, z[3].im}}, targets, scale, width, size / 2);
  }

  GPUCI_INLINE void add(double value, u32 place, double scale) const {
    const u64 fixed = (u64)__double2ll_rn(scale * value);
    if (Spilled) atomicAdd(words + place, fixed);
    if (!Spilled) add_to_halves<1>(halves(), halves() + size, {place}, {fixed}, {true});
  }
  GPUCI_INLINE void add(Complex value, u32 place, double scale) const {
    add(value.re, place, scale), add(value.im, size / 2 + place, scale);
  }

  GPUCI_INLINE void get(u32 i, double& value) const {
    value = (double)(i64)(Spilled ? words[i] : (u64)halves()[size + i] << 32 | halves()[i]);
  }
  GPUCI_INLINE void get(u32 i, Complex& value) const {
    get(i, value.re), get(size / 2 + i, value.im);
  }

 private:
  GPUCI_INLINE u32* halves() const { return reinterpret_cast<u32*>(words); }
};

// Returns a bound on the alpha-beta term in a row of sigma, which sets the fixed-point unit. The
// bound holds because each beta pair contributes to an element at most once.
template <class T>
GPUCI_INLINE double row_bound(const OppositeSpin<T>& h, const double* maxima, i64 row) {
  double bound = 0;
  for (int slot = quad(); slot < h.beta.slots; slot += 8)
    for (i64 k = h.alpha.begin(slot, row) + quad_lane(); k < h.alpha.end(slot, row); k += 4) {
      const Link link = h.alpha.links[k];
      bound += h.pair_sums[h.alpha.pairs[link_index(link)]] * maxima[link_target(link)];
    }
  return warp_sum(bound);
}

// A pass combines `count` alpha terms of one slot with some of that slot's tiles of beta pairs.
template <class T>
struct Pass {
  struct alignas(16) TwoWeights {
    T of[2];
  };
  TwoWeights* weights;  // [tile of pairs][double step][lane]
  SplitRow<T>* sources;
  int count, first_tile, tiles;

  GPUCI_INLINE int double_steps() const { return (count + double_step - 1) / double_step; }

  // Loads the weights and the row addresses of the alpha terms from `first_term` on into shared
  // memory. Padding terms have zero weight, and read the row of the first term.
  GPUCI_INLINE void stage(const OppositeSpin<T>& h, const SourceRows<T>& c, AlphaTerms terms,
                          int first_term, double boost) const {
    const int steps = 2 * double_steps(), warps = blockDim.x / warp_size;
    if (threadIdx.x < steps * tile_depth)
      sources[threadIdx.x] =
          c[terms[first_term + (threadIdx.x < count ? threadIdx.x : 0)].source()];
    const int sharing = max(2 * warps / steps, 1);  // This many warps share a step's tiles.
    for (int task = threadIdx.x / warp_size; task < steps * sharing; task += warps) {
      const int step = task % steps, t = step * tile_depth + quad_lane();
      const AlphaTerm term = terms[first_term + (t < count ? t : 0)];
      const T* integrals = h.mixed.row(h.alpha, term.links[0]);
      const int parity = link_parity(term.links[0]);
#pragma unroll 4
      for (int tile = task / steps; tile < tiles; tile += sharing) {
        const i32 pair = h.beta.pairs[(first_tile + tile) * tile_width + quad()];
        T weight = with_parity(integrals[pair], parity);
        if (term.count > 1) weight = h.mixed.weight(h.alpha, term, pair);
        weights[(tile * steps / 2 + step / 2) * warp_size + lane()].of[step % 2] =
            t < count ? boost * weight : T{};
      }
    }
  }

  // One thread adds the contribution of one column of C, whose beta excitations are `list`[0] to
  // `list`[1]. Neighbouring threads read the weights in different orders, and so from different
  // banks of shared memory.
  template <bool Spilled>
  GPUCI_INLINE void add_column(const BetaMoves& beta, i64 column, const i64* list, double scale,
                               u32 width, FixedRow<Spilled> sums) const {
    constexpr int held = pair_tiles<T>;  // This many double steps of C stay in registers.
    const int stride = double_steps() * warp_size;
    for (int first = 0; first < double_steps(); first += held) {
      T a[held][tile_depth][2];
#pragma unroll
      for (int i = 0; i < held * double_step; ++i) {
        const int d = i / double_step, k = i / 2 % tile_depth;
        const int t = (first + d) * double_step + i % 2 * tile_depth + (k ^ quad_lane());
        a[d][k][i % 2] = t < count ? read_only(sources[t].at(column)) : T{};
      }
#pragma unroll 1
      for (i64 at = list[0], end = list[1]; at < end; ++at) {
        const Link link = beta.links[at];
        const u32 tile = link_index(link) / tile_width - first_tile;
        if (tile >= tiles || link_target(link) >= width) continue;
        const TwoWeights* own = weights + tile * stride + first * warp_size +
                                link_index(link) % tile_width * tile_depth;
        T sum{};
#pragma unroll
        for (int d = 0; d < held; ++d) {
          if (first + d >= double_steps()) break;
#pragma unroll
          for (int k = 0; k < tile_depth; ++k) {
            const TwoWeights b = own[d * warp_size + (k ^ quad_lane())];
            sum = fused(a[d][k][1], b.of[1], fused(a[d][k][0], b.of[0], sum));
          }
        }
        sums.add(sum, link_target(link), with_parity(scale, link_parity(link)));
      }
    }
  }

  // One warp adds the contribution of the `length` columns of C from `left`. `place` is where their
  // entries begin in `beta.nearest`.
  template <bool Spilled>
  GPUCI_INLINE void add_columns(const BetaMoves& beta, i64 left, int length, i64 place,
                                int tile_stride, double scale, u32 width,
                                FixedRow<Spilled> sums) const {
    constexpr int most_steps = pass_terms<T> / tile_depth;
    constexpr int m_tiles = column_tiles, n_tiles = pair_tiles<T>;
    const int steps = (count + tile_depth - 1) / tile_depth, stride = double_steps() * warp_size;
    u32 nearest = Replaced::no_string;
#pragma unroll
    for (int m = 0; m < m_tiles; ++m)
      if (lane() < tiles) nearest = min(nearest, beta.nearest[place + m * tile_stride + lane()]);
    // Padding columns repeat the last one, and reach no string.
    T a[most_steps][m_tiles][2];
#pragma unroll
    for (int s = 0; s < most_steps; ++s) {
      if (s >= steps) break;
      const T* line = sources[s * tile_depth + quad_lane()].at(left);
#pragma unroll
      for (int i = 0; i < 2 * m_tiles; ++i)
        a[s][i / 2][i % 2] = read_only(line + (u32)min(8 * i + quad(), length - 1));
    }
    const Replaced* replaced =
        reinterpret_cast<const Replaced*>(beta.replaced) + place * warp_size + lane();
    // Tiles of pairs that reach no stored string are skipped: under spin flip, a row stores only
    // the low beta strings.
    u32 waiting = __ballot_sync(all_lanes, nearest < width);
#pragma unroll 1
    while (waiting) {
      Replaced targets[n_tiles][m_tiles];
      const TwoWeights* own[n_tiles];
      u32 widths[n_tiles];
#pragma unroll
      for (int n = 0; n < n_tiles; ++n) {
        const int tile = waiting ? __ffs(waiting) - 1 : 0;
        own[n] = weights + tile * stride + lane(), widths[n] = waiting ? width : 0;
        waiting &= waiting - 1;
#pragma unroll
        for (int m = 0; m < m_tiles; ++m)
          targets[n][m] = replaced[(m * tile_stride + tile) * warp_size];
      }
      Tile<T> products[n_tiles][m_tiles] = {};
#pragma unroll
      for (int s = 0; s < most_steps; s += 2) {
        if (s >= steps) break;
        TwoWeights b[n_tiles];
#pragma unroll
        for (int n = 0; n < n_tiles; ++n) b[n] = own[n][s / 2 * warp_size];
#pragma unroll
        for (int i = 0; i < n_tiles * m_tiles; ++i)
          add_product(products[i / m_tiles][i % m_tiles], a[s][i % m_tiles], b[i / m_tiles].of[0]);
        if (s + 1 >= steps) break;
#pragma unroll
        for (int i = 0; i < n_tiles * m_tiles; ++i)
          add_product(products[i / m_tiles][i % m_tiles], a[s + 1][i % m_tiles],
                      b[i / m_tiles].of[1]);
      }
#pragma unroll
      for (int n = 0; n < n_tiles; ++n)
#pragma unroll
        for (int m = 0; m < m_tiles; ++m) sums.add(products[n][m], targets[n][m], scale, widths[n]);
    }
  }
};

// Adds the alpha-beta term to `out`. There may be fewer thread blocks than rows. `Listed` says that
// the beta excitations are in lists.
template <class T, bool Spilled, bool Listed>
__global__ void __launch_bounds__(__CUDA_ARCH__ == 900 && sizeof(T) == sizeof(double) ? 384 : 256,
                                  1)
    multiply_opposite(BlockLayout layout, SourceRows<T> c, OppositeSpin<T> h, const double* maxima,
                      RowMemory memory, bool is_folded, T* out) {
  extern __shared__ __align__(16) u64 row_words[];
  __shared__ SplitRow<T> sources[pass_terms<T>];
  constexpr int warp_columns = column_tiles * tile_height;
  const int tile_stride = (int)h.beta.slot_start[h.beta.slots];
  u64* const words =
      Spilled ? memory.spilled + blockIdx.x * memory.stride : row_words + memory.weights * parts<T>;

  for (i64 row = blockIdx.x; row < h.alpha.strings; row += gridDim.x) {
    const u32 width = (u32)layout.width(row);
    if (!width) continue;
    const double bound = row_bound(h, maxima, row);
    if (bound == 0) continue;
    // `boost` and `scale` are powers of two that together bring the bound just below 2^62. A single
    // factor could overflow.
    const double boost = bound < 0x1p-900 ? 0x1p200 : 1;
    const int exponent = (int)(bits_of(boost * bound) >> 52 & 0x7ff) - 1022;
    const double scale = double_from((u64)(1023 + 62 - exponent) << 52);
    const FixedRow<Spilled> sums{words, width * parts<T>};
    __syncthreads();
    sums.clear();

    for (int slot = 0; slot < h.beta.slots; ++slot) {
      const AlphaTerms terms(h.alpha, slot, row);
      if (!terms.size) continue;
      // The rows that one slot reads are all of one class.
      const RowRange present = c.present(layout, terms[0].source());
      if (present.end <= present.begin) continue;
      const i64 first_string = layout.first[terms[0].source()];
      const int end_tile = (int)h.beta.slot_start[slot + 1];
      for (int first_term = 0; first_term < terms.size; first_term += pass_terms<T>) {
        Pass<T> pass{reinterpret_cast<typename Pass<T>::TwoWeights*>(row_words), sources,
                     min(terms.size - first_term, pass_terms<T>), (int)h.beta.slot_start[slot]};
        int most_tiles = memory.weights / (pass.double_steps() * 2 * warp_size);
        if (!Listed) most_tiles = min(most_tiles, warp_size);
        for (; pass.first_tile < end_tile; pass.first_tile += pass.tiles) {
          pass.tiles = min(most_tiles, end_tile - pass.first_tile);
          __syncthreads();
          pass.stage(h, c, terms, first_term, boost);
          __syncthreads();
          if (Listed) {
            const i64* lists = h.beta.link_start + slot * h.beta.strings + first_string;
            for (i64 column = present.begin + threadIdx.x; column < present.end;
                 column += blockDim.x)
              pass.add_column(h.beta, column, lists + column, scale, width, sums);
            continue;
          }
          const i64 class_tile = h.beta.tile_of[first_string];
          for (i64 left = present.begin + threadIdx.x / warp_size * warp_columns;
               left < present.end; left += blockDim.x / warp_size * warp_columns)
            pass.add_columns(h.beta, left, (int)min(present.end - left, (i64)warp_columns),
                             (class_tile + left / tile_height) * tile_stride + pass.first_tile,
                             tile_stride, scale, width, sums);
        }
      }
    }

    __syncthreads();
    const double unit = (bound - bound + 1) / scale;  // This is NaN if the bound is not finite.
    for (u32 column = threadIdx.x; column < width; column += blockDim.x) {
      T sum;
      sums.get(column, sum);
      const double factor = is_folded ? folding_factor(layout, row, layout.first[row] + column) : 1;
      out[layout.offset[row] + column] += factor / boost * (unit * sum);
    }
  }
}

}  // namespace gpuci

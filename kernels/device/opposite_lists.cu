// These kernels compute the alpha-beta term of sigma, sum (pq|rs) E_alpha[pq] C E_beta[rs]^T, from
// the beta excitations that exist. That suits sampled strings, and spaces of high symmetry.
// ../product.h cites the method, and defines classes, slots, alpha terms and their weights.
//
// A thread block owns one row of sigma, whose alpha terms read a few dozen rows of C. Their weights
// lie in shared memory. A thread holds one column of those rows, and for each excitation of its
// beta string it adds their weighted sum to the string that is reached. These sums are in fixed
// point, so they have the same bits in any order of threads.
#include "../product.h"
#include "warp.cuh"

namespace gpuci {

// A T consists of this many real numbers.
template <class T>
constexpr int parts = sizeof(T) / sizeof(double);

// Alpha terms are padded to whole steps. A pass stages the weights of at most `pass_terms`, and a
// thread holds the elements of C for `held_steps` at once.
constexpr int step_terms = 8, pass_terms = 64;
template <class T>
constexpr int held_steps = parts<T> == 1 ? 2 : 1;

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

template <class T>
struct OppositeSpin {
  StringLinks alpha;
  // These lists belong to the ket strings. Their targets number the bras within their class, and
  // ascend.
  StringLinks beta;
  i32 slots;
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
  for (int slot = lane() / 4; slot < h.slots; slot += 8)
    for (i64 k = h.alpha.begin(slot, row) + lane() % 4; k < h.alpha.end(slot, row); k += 4) {
      const Link link = h.alpha.links[k];
      bound += h.pair_sums[h.alpha.pairs[link_index(link)]] * maxima[link_target(link)];
    }
  return warp_sum(bound);
}

// A pass combines `count` alpha terms of one slot with some of that slot's beta pairs.
template <class T>
struct Pass {
  struct alignas(16) TwoWeights {
    T of[2];
  };
  static constexpr int loads = step_terms / 2;
  TwoWeights* weights;  // [step][pair][load]
  SplitRow<T>* sources;
  int count, first_pair, pairs;

  GPUCI_INLINE int steps() const { return (count + step_terms - 1) / step_terms; }

  // Loads the weights and the row addresses of the alpha terms from `first_term` on into shared
  // memory. Padding terms have zero weight.
  GPUCI_INLINE void stage(const OppositeSpin<T>& h, const SourceRows<T>& c, AlphaTerms terms,
                          int first_term, double boost) const {
    if (threadIdx.x < count) sources[threadIdx.x] = c[terms[first_term + threadIdx.x].source()];
    const int k = threadIdx.x % step_terms;
    for (int step = 0, t = k; step < steps(); ++step, t += step_terms) {
      const AlphaTerm term = terms[first_term + (t < count ? t : 0)];
      const T* integrals = h.mixed.row(h.alpha, term.links[0]);
      const int parity = link_parity(term.links[0]);
      for (int i = threadIdx.x / step_terms; i < pairs; i += blockDim.x / step_terms) {
        const i32 pair = h.beta.pairs[first_pair + i];
        T weight = with_parity(integrals[pair], parity);
        if (term.count > 1) weight = h.mixed.weight(h.alpha, term, pair);
        weights[(step * pairs + i) * loads + k / 2].of[k % 2] = t < count ? boost * weight : T{};
      }
    }
  }

  // One thread adds the contribution of one column of C, whose beta excitations are `list`[0] to
  // `list`[1]. Neighbouring threads read the weights in different orders, and so from different
  // banks of shared memory.
  template <bool Spilled>
  GPUCI_INLINE void add_column(const Link* links, i64 column, const i64* list, double scale,
                               u32 width, FixedRow<Spilled> sums) const {
    constexpr int held = held_steps<T>;
    const int order = lane() % loads;
    for (int first = 0; first < steps(); first += held) {
      T a[held][loads][2];
#pragma unroll
      for (int i = 0; i < held * step_terms; ++i) {
        const int step = i / step_terms, k = i / 2 % loads;
        const int t = (first + step) * step_terms + 2 * (k ^ order) + i % 2;
        a[step][k][i % 2] = t < count ? read_only(sources[t].at(column)) : T{};
      }
#pragma unroll 1
      for (i64 at = list[0], end = list[1]; at < end; ++at) {
        const Link link = links[at];
        if (link_target(link) >= width) break;  // Under spin flip, only low strings are stored.
        const u32 pair = link_index(link) - first_pair;
        if (pair >= pairs) continue;
        T sum{};
#pragma unroll
        for (int step = 0; step < held; ++step) {
          if (first + step >= steps()) break;
          const TwoWeights* own = weights + ((first + step) * pairs + pair) * loads;
#pragma unroll
          for (int k = 0; k < loads; ++k) {
            const TwoWeights b = own[k ^ order];
            sum = fused(a[step][k][1], b.of[1], fused(a[step][k][0], b.of[0], sum));
          }
        }
        sums.add(sum, link_target(link), with_parity(scale, link_parity(link)));
      }
    }
  }
};

// Adds the alpha-beta term to `out`. There may be fewer thread blocks than rows.
template <class T, bool Spilled>
__global__ void __launch_bounds__(512, 1)
    multiply_opposite(BlockLayout layout, SourceRows<T> c, OppositeSpin<T> h, const double* maxima,
                      RowMemory memory, bool is_folded, T* out) {
  extern __shared__ __align__(16) u64 row_words[];
  __shared__ SplitRow<T> sources[pass_terms];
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

    for (int slot = 0; slot < h.slots; ++slot) {
      const AlphaTerms terms(h.alpha, slot, row);
      if (!terms.size) continue;
      // The rows that one slot reads are all of one class.
      const RowRange present = c.present(layout, terms[0].source());
      if (present.end <= present.begin) continue;
      const i64* lists =
          h.beta.link_start + slot * h.beta.strings + layout.first[terms[0].source()];
      const int end_pair = (int)h.beta.pair_start[slot + 1];
      for (int first_term = 0; first_term < terms.size; first_term += pass_terms) {
        Pass<T> pass{reinterpret_cast<typename Pass<T>::TwoWeights*>(row_words), sources,
                     min(terms.size - first_term, pass_terms), (int)h.beta.pair_start[slot]};
        const int most_pairs = memory.weights / (pass.steps() * step_terms);
        for (; pass.first_pair < end_pair; pass.first_pair += pass.pairs) {
          pass.pairs = min(most_pairs, end_pair - pass.first_pair);
          __syncthreads();
          pass.stage(h, c, terms, first_term, boost);
          __syncthreads();
          for (i64 column = present.begin + threadIdx.x; column < present.end; column += blockDim.x)
            pass.add_column(h.beta.links, column, lists + column, scale, width, sums);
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

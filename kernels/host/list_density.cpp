// Density matrices between two lists, from the traversal that also builds the sparse matrix.
#include "indexed_lists.h"
#include "neighbours.h"
#include "rdm.h"

namespace gpuci {
namespace {

struct HostAdd {
  bool shared;
  GPUCI_INLINE void operator()(u64* sum, u64 value) const {
    if (__builtin_expect(shared, 0))
      __atomic_fetch_add(sum, value, __ATOMIC_RELAXED);
    else
      *sum += value;
  }
};

// Each determinant has `width` coefficients, and a pair weighs their dot product.
struct Weights {
  const double *left, *right;
  i64 width;
  double scale;
  bool half;  // Take each pair of determinants once, and the diagonal at half its weight.

  GPUCI_INLINE u64 of(i64 row, i64 column, double factor = 1) const {
    const double *x = left + row * width, *y = right + column * width;
    return to_fixed(factor * scale * (width == 1 ? *x * *y : dot(x, y)));
  }

  double dot(const double* x, const double* y) const {
    using Block = double __attribute__((vector_size(64), aligned(8), may_alias));
    const auto block = [](const double* at) { return reinterpret_cast<const Block*>(at); };
    Block even = {}, odd = {};
    i64 k = 0;
    for (; k + 16 <= width; k += 16) {
      even += *block(x + k) * *block(y + k);
      odd += *block(x + k + 8) * *block(y + k + 8);
    }
    even += odd;
    double sum =
        ((even[0] + even[4]) + (even[2] + even[6])) + ((even[1] + even[5]) + (even[3] + even[7]));
    for (; k < width; ++k) sum += x[k] * y[k];
    return sum;
  }
};

template <int W>
class RowDensity {
 public:
  RowDensity(const ListIndex& index, Weights weights, DensitySums<HostAdd> sums)
      : index_(index), weights_(weights), sums_(sums), opposite_(index), same_(index) {}

  void operator()(i64 row) {
    const Weights weights = weights_;
    const DensitySums<HostAdd> sums = sums_;
    if (weights.width == 1 && weights.left[row] == 0) return;
    // For `half`, the index holds only the alpha links with p > q.
    for (const Link link : opposite_.of(row))
      sums.add_linked(link, weights.of(row, link_target(link)));

    const Determinant<W> det = index_.bra.at<W>(row);
    const i64 last = weights.half ? row : index_.ket.size;
    for (int spin : {0, 1}) {
      const SameSpinHits<W> hits = same_.of(row, spin);
      const String<W> bra = spin ? det.beta : det.alpha, other = spin ? det.alpha : det.beta;
      for (const i32 hit : hits.doubles)
        if (const i32 column = hits.columns[hit]; column <= last)
          sums.add_double(spin, bra, hits.string(hit), weights.of(row, column));
      for (const i32 hit : hits.near) {
        const i32 column = hits.columns[hit];
        if (column > last) continue;
        if (excitation_level(bra, hits.string(hit)))
          sums.add_single(spin, bra, hits.string(hit), other, weights.of(row, column));
        else if (spin == 0)
          sums.add_diagonal(det, weights.of(row, column, weights.half ? 0.5 : 1));
      }
    }
  }

 private:
  const ListIndex& index_;
  Weights weights_;
  DensitySums<HostAdd> sums_;
  OppositeSpinNeighbours opposite_;
  SameSpinNeighbours<W> same_;
};

// `totals` is a gpuci.backends.density.FixedSums with one copy for all threads, or one for each.
void add_density(const IndexedLists& lists, InputArray left, InputArray right, nb::handle totals,
                 nb::handle progress) {
  const ListIndex& index = lists.index();
  const i64 width = left.shape(1);
  const Weights weights{elements<double>(left, index.bra.size * width),
                        elements<double>(right, index.ket.size * width), width,
                        nb::cast<double>(totals.attr("scale")),
                        nb::cast<bool>(totals.attr("half"))};
  const auto array = nb::cast<OutputArray>(totals.attr("array"));
  const int norb = nb::cast<int>(totals.attr("norb"));
  const i64 copies = array.shape(0), size = array.shape(1);
  const i64 same = 2ll * norb * norb, couples = (i64)norb * (norb - 1) / 2;
  u64* first = reinterpret_cast<u64*>(elements<i64>(array, copies * size));
  const bool shared = copies < thread_count();

  Job job(progress);
  std::atomic<i64> next_copy{0};
  with_words(index.ket.words, [&](auto w) {
    for_each_row(job, index.row_order, [&] {
      u64* own = first + next_copy++ % copies * size;
      DensitySums<HostAdd> sums{own, nullptr, nullptr, norb, {shared}};
      if (size > same) sums.same = own + same, sums.mixed = sums.same + 2 * couples * couples;
      return RowDensity<decltype(w)::value>(index, weights, sums);
    });
  });
}

const Bindings bindings([](nb::module_& module) { module.def("add_density", &add_density); });

}  // namespace
}  // namespace gpuci

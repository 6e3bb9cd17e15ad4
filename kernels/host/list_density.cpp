// This file computes density matrices between two lists of determinants. It finds the coupled pairs
// with neighbours.h, as the sparse Hamiltonian does.
#include "density_sums.h"
#include "indexed_lists.h"

namespace gpuci {
namespace {

template <int W>
class RowDensity {
 public:
  RowDensity(const ListIndex& index, const double* left, const double* right, FixedSums& sums)
      : index_(index),
        left_(left),
        right_(right),
        sums_(sums.for_thread()),
        opposite_(index),
        same_(index) {}

  void operator()(i64 row) {
    const double factor = sums_.scale * left_[row];
    if (factor == 0) return;
    add_opposite_spin(row, factor);
    for (int spin : {0, 1}) add_same_spin(row, spin, factor);
    sums_.flush();
  }

 private:
  // If each pair of determinants is taken once (`half`), the index has only alpha links with p > q.
  void add_opposite_spin(i64 row, double factor) {
    const Span<Link> links = opposite_.of(row);
    const u64* weights = weigh(links.size(), factor, [&](i64 i) { return link_target(links[i]); });
    sums_.enqueue(links.size(), [&](auto sums) {
      for (i64 i = 0; i < links.size(); ++i) sums.add_linked(links[i], weights[i]);
    });
  }

  void add_same_spin(i64 row, int spin, double factor) {
    const Determinant<W> det = index_.bra.at<W>(row);
    const String<W> bra = spin ? det.beta : det.alpha;
    const SameSpinHits<W> hits = same_.of(row, spin);
    const i64 last = sums_.half ? row : index_.ket.size, most = most_terms(det);
    i32* kept = room_for(kept_, hits.doubles.size());
    i64 count = 0;
    for (const i32 hit : hits.doubles) {
      kept[count] = hit;
      count += hits.columns[hit] <= last;
    }
    const u64* weights = weigh(count, factor, [&](i64 i) { return hits.columns[kept[i]]; });
    sums_.enqueue(count + (hits.near.size() + most) * most, [&](auto sums) {
      for (i64 i = 0; i < count; ++i)
        sums.add_double(spin, double_between(bra, hits.string(kept[i])), weights[i]);
      for (const i32 hit : hits.near)
        if (const i32 column = hits.columns[hit]; column <= last)
          sums.add_pair(spin, det, hits.string(hit), factor * right_[column], sums_.half);
    });
  }

  // The weights are computed in a separate loop, which vectorises and overlaps its cache misses.
  template <class Column>
  const u64* weigh(i64 count, double factor, Column column) {
    u64* __restrict weights = room_for(weights_, count);
    const double* right = right_;
    for (i64 i = 0; i < count; ++i) weights[i] = to_fixed(factor * right[column(i)]);
    return weights;
  }

  const ListIndex& index_;
  const double *left_, *right_;
  ThreadSums sums_;
  OppositeSpinNeighbours opposite_;
  SameSpinNeighbours<W> same_;
  std::vector<i32> kept_;
  std::vector<u64> weights_;
};

void add_list_density(const IndexedLists& lists, InputArray bra, InputArray ket, nb::handle layout,
                      OutputArray totals, nb::handle progress) {
  const ListIndex& index = lists.index();
  const double* left = elements<double>(bra, index.bra.size);
  const double* right = elements<double>(ket, index.ket.size);
  FixedSums sums(layout, totals);
  Job job(progress);
  with_words(index.ket.words, [&](auto w) {
    const auto make_worker = [&] {
      return RowDensity<decltype(w)::value>(index, left, right, sums);
    };
    for_each_row(job, index.row_order, make_worker, index);
  });
}

const Bindings bindings([](nb::module_& module) {
  module.def("add_list_density", &add_list_density);
});

}  // namespace
}  // namespace gpuci

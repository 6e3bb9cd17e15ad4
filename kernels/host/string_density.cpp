// This file computes the density matrices of one spin in a product space. The weight of a pair of
// strings is the dot product of their rows of CI coefficients. Those rows are cut into panels,
// ranges of columns that are narrow enough to stay in cache.
#include "density_sums.h"
#include "indexed_lists.h"
#include "product_lanes.h"

namespace gpuci {
namespace {

constexpr int lanes = lane_count<double>;

// The array has the shape (panels, strings, columns), and each row is whole, aligned SIMD vectors.
struct Panels {
  Panels(const InputArray& array, i64 strings)
      : count(array.shape(0)), width(array.shape(2) / lanes), stride(strings * width) {
    data = reinterpret_cast<const Reals*>(elements<double>(array, count * stride * lanes));
    require(!count || (uintptr_t)data % vector_bytes == 0, "panels must be aligned");
  }

  i64 count, width, stride;
  const Reals* data;
};

template <int W>
class StringDensity {
 public:
  StringDensity(const ListIndex& index, Panels left, Panels right, FixedSums& sums)
      : index_(index), left_(left), right_(right), sums_(sums.for_thread()), same_(index) {}

  void add_rows(Job& job, i64 begin, i64 end) {
    find_kets(begin, end);
    weights_.assign(kets_.items.size() + lanes, 0);
    for (i64 panel = 0; panel < left_.count; ++panel) {
      job.check();
      for (i64 row = begin; row < end; ++row) weigh(panel, row, row - begin);
    }
    for (i64 row = begin; row < end; ++row) add_pairs(row, row - begin);
  }

 private:
  void find_kets(i64 begin, i64 end) {
    kets_.start.resize(1);
    kets_.items.clear();
    for (i64 row = begin; row < end; ++row) {
      const SameSpinHits<W> hits = same_.of(row, 0);
      for (const Span<i32> some : {hits.near, hits.doubles})
        for (const i32 hit : some)
          if (!sums_.half || hits.columns[hit] <= row) kets_.items.push_back(hits.columns[hit]);
      kets_.close_list();
    }
  }

  // Adds one panel's dot products for a bra. It takes as many kets at a time as a SIMD vector has
  // lanes, so that one transpose serves to sum the lanes of all of them.
  void weigh(i64 panel, i64 row, i64 list) {
    const i64 width = left_.width, end = kets_.start[list + 1];
    const Reals* x = left_.data + panel * left_.stride + row * width;
    const Reals* right = right_.data + panel * right_.stride;
    for (i64 first = kets_.start[list]; first < end; first += lanes) {
      const Reals* y[lanes];
      Reals dots[lanes] = {};
      for (int i = 0; i < lanes; ++i)
        y[i] = right + kets_.items[std::min(first + i, end - 1)] * width;
      for (i64 k = 0; k < width; ++k)
#pragma GCC unroll 8
        for (int i = 0; i < lanes; ++i) dots[i] += x[k] * y[i][k];
      transpose<double>(dots);
      for (int i = 1; i < lanes; ++i) dots[0] += dots[i];
      if (first + lanes <= end)
        store_lanes(&weights_[first], load_lanes(&weights_[first]) + dots[0]);
      else
        for (i64 i = first; i < end; ++i) weights_[i] += dots[0][i - first];
    }
  }

  void add_pairs(i64 row, i64 list) {
    const Determinant<W> bra = index_.bra.at<W>(row);
    const i64 most = most_terms(bra);
    sums_.enqueue((kets_[list].size() + most) * most, [&](auto sums) {
      for (i64 i = kets_.start[list]; i < kets_.start[list + 1]; ++i)
        sums.add_pair(0, bra, index_.ket.at<W>(kets_.items[i]).alpha, sums_.scale * weights_[i],
                      sums_.half);
    });
    sums_.flush();
  }

  const ListIndex& index_;
  Panels left_, right_;
  ThreadSums sums_;
  SameSpinNeighbours<W> same_;
  Ragged<i32> kets_;
  std::vector<double> weights_;
};

// The lists hold the strings of either spin as alpha strings, and have no beta electrons.
void add_string_density(const IndexedLists& lists, InputArray bra, InputArray ket,
                        nb::handle layout, OutputArray totals) {
  const ListIndex& index = lists.index();
  const Panels left(bra, index.bra.size), right(ket, index.ket.size);
  require(left.count == right.count && left.width == right.width, "panels must match");
  FixedSums sums(layout, totals);
  Job job;
  const i64 rows = index.bra.size, step = std::clamp<i64>(rows / (4 * thread_count()), 8, 128);
  const i64 tasks = (rows + step - 1) / step;
  with_words(index.ket.words, [&](auto w) {
    job.run_workers(tasks, [&] {
      return [&, own = StringDensity<decltype(w)::value>(index, left, right, sums)](i64 i) mutable {
        // The last rows go first, since they are the longest when each pair is taken once.
        const i64 first = (tasks - 1 - i) * step;
        own.add_rows(job, first, std::min(rows, first + step));
      };
    });
  });
}

const Bindings bindings([](nb::module_& module) {
  module.def("add_string_density", &add_string_density);
});

}  // namespace
}  // namespace gpuci

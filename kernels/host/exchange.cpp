// This file serves S² in two ways. On a product space it applies the spin exchange −Σ (p†q)α
// (q†p)β, which is S² up to a constant. On a list it computes ‖S⁺c‖² (../spin.h).
#include <numeric>

#include "bindings.h"
#include "parallel.h"
#include "spin.h"

namespace gpuci {
namespace {

// These single-excitation lists are the arrays of a gpuci.backends.protocol.Replacements.
struct Replacements {
  const i64* start;
  const i32 *other, *ket;
  const double* sign;

  Replacements(nb::handle links, i64 groups) {
    start = elements<i64>(array_of(links, "start"), groups + 1);
    other = elements<i32>(array_of(links, "other"), start[groups]);
    ket = elements<i32>(array_of(links, "ket"), start[groups]);
    sign = elements<double>(array_of(links, "sign"), start[groups]);
  }
};

template <class T>
void exchange(nb::handle links, double shift, const InputArray& in, const OutputArray& out) {
  const auto number = [&](const char* name) { return nb::cast<i64>(links.attr(name)); };
  const i64 rows = number("rows"), columns = number("columns");
  const Replacements alpha(links.attr("alpha"), rows), beta(links.attr("beta"), number("pairs"));
  const T* vector = elements<T>(in, rows * columns);
  T* product = elements<T>(out, rows * columns);
  Job().run_ranges(rows, 1 + 32768 / (columns + 1), [&](i64 begin, i64 end) {
    for (i64 row = begin; row < end; ++row) {
      T* __restrict sum = product + row * columns;
      for (i64 i = 0; i < columns; ++i) sum[i] = shift * vector[row * columns + i];
      for (i64 a = alpha.start[row]; a < alpha.start[row + 1]; ++a) {
        const T* source = vector + alpha.ket[a] * columns;
        const double sign = -alpha.sign[a];
        for (i64 b = beta.start[alpha.other[a]], last = beta.start[alpha.other[a] + 1]; b < last;
             ++b)
          sum[beta.other[b]] += (sign * beta.sign[b]) * source[beta.ket[b]];
      }
    }
  });
}

template <class T, int W>
void raised_squares(const RowTable& table, const InputArray& in, const OutputArray& out) {
  constexpr i64 step = 4096;
  const i64 size = table.dets.size, count = out.size();
  const T* vectors = elements<T>(in, count * size);
  double* squares = elements<double>(out, count);
  std::vector<double> parts((size + step - 1) / step);
  Job job;
  job.run_ranges(size, step, [&](i64 begin, i64 end) {
    for (i64 row = begin; row < end; ++row)
      table.insert<W>(row, [](i32* slot, i32 own) {
        return __sync_bool_compare_and_swap(slot, -1, own);
      });
  });
  for (i64 k = 0; k < count; ++k) {
    const T* c = vectors + k * size;
    job.run_ranges(size, step, [&](i64 begin, i64 end) {
      double sum = 0;
      for (i64 row = begin; row < end; ++row)
        sum += real_part(conjugate(c[row]) * table.raising_term<W>(row, c));
      parts[begin / step] = sum;
    });
    squares[k] = std::accumulate(parts.begin(), parts.end(), 0.0);
  }
}

const Bindings bindings([](nb::module_& module) {
  module.def("raised_squares", [](nb::handle dets, OutputArray slots, InputArray in,
                                  OutputArray out) {
    const ListArrays list(dets);
    const RowTable table{list.view(), elements<i32>(slots, slots.size()), (u32)slots.size()};
    require(table.slots > table.dets.size, "the table is too small");
    with_words(table.dets.words, [&](auto w) {
      constexpr int W = decltype(w)::value;
      (holds<Complex>(in) ? raised_squares<Complex, W> : raised_squares<double, W>)(table, in, out);
    });
  });
  module.def("exchange", [](nb::handle links, double shift, InputArray in, OutputArray out) {
    (holds<Complex>(out) ? exchange<Complex> : exchange<double>)(links, shift, in, out);
  });
});

}  // namespace
}  // namespace gpuci

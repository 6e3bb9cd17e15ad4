// The spin exchange −Σ (p†q)α (q†p)β on a product space, which is S² up to a constant.
#include "bindings.h"
#include "parallel.h"

namespace gpuci {
namespace {

// The arrays of a protocol.Replacements.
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

const Bindings bindings([](nb::module_& module) {
  module.def("exchange", [](nb::handle links, double shift, InputArray in, OutputArray out) {
    (holds<Complex>(out) ? exchange<Complex> : exchange<double>)(links, shift, in, out);
  });
});

}  // namespace
}  // namespace gpuci

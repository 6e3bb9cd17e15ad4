// Products with a stored CSR matrix.
#include <algorithm>

#include "bindings.h"
#include "dot.h"
#include "parallel.h"

namespace gpuci {
namespace {

constexpr i64 entries_per_task = 1 << 17;

template <class T, class Index>
void multiply(nb::handle matrix, double shift, const InputArray& in, const OutputArray& out) {
  const i64 count = in.shape(0), size = out.shape(1), columns = in.shape(1);
  require(size <= columns, "a stored matrix has no more rows than columns");
  const Index* indptr = elements<Index>(array_of(matrix, "indptr"), size + 1);
  const Index* indices = elements<Index>(array_of(matrix, "indices"), indptr[size]);
  const T* data = elements<T>(array_of(matrix, "data"), indptr[size]);
  const T* vectors = elements<T>(in, count * columns);
  T* products = elements<T>(out, count * size);

  const i64 tasks = indptr[size] / entries_per_task + 1;
  const auto first_row = [&](i64 task) -> i64 {
    return std::lower_bound(indptr, indptr + size, task * entries_per_task) - indptr;
  };
  Job().run(tasks, [&](i64 task) {
    for (i64 row = first_row(task), end = first_row(task + 1); row < end; ++row)
      for (i64 k = 0; k < count; ++k) {
        const T* vector = vectors + k * columns;
        const i64 start = indptr[row], length = indptr[row + 1] - start;
        products[k * size + row] =
            sparse_dot(data + start, indices + start, length, vector) + shift * vector[row];
      }
  });
}

const Bindings bindings([](nb::module_& module) {
  module.def("multiply_stored",
             [](nb::handle matrix, double shift, InputArray in, OutputArray out) {
               const bool narrow = holds<i32>(array_of(matrix, "indices"));
               if (holds<Complex>(in))
                 (narrow ? multiply<Complex, i32> : multiply<Complex, i64>)(matrix, shift, in, out);
               else
                 (narrow ? multiply<double, i32> : multiply<double, i64>)(matrix, shift, in, out);
             });
});

}  // namespace
}  // namespace gpuci

// This file computes sigma vectors from a stored matrix in CSR form.
#include <algorithm>
#include <memory>

#include "bindings.h"
#include "dot.h"
#include "parallel.h"

namespace gpuci {
namespace {

constexpr i64 entries_per_task = 1 << 17;

// Vectors are bundled only if the matrix has at least this many entries per column.
constexpr i64 worth_bundling = 16;

template <class T, class Index>
struct Matrix {
  const Index *indptr, *indices;
  const T* data;
  i64 rows, columns;

  // Calls store(row, value) with each element of (matrix + shift) times `vector`.
  template <class Element, class Store>
  void times(const Element* vector, double shift, Store store) const {
    const auto first_row = [&](i64 task) -> i64 {
      return std::lower_bound(indptr, indptr + rows, task * entries_per_task) - indptr;
    };
    Job().run(indptr[rows] / entries_per_task + 1, [&](i64 task) {
      for (i64 row = first_row(task), end = first_row(task + 1); row < end; ++row) {
        const i64 start = indptr[row], length = indptr[row + 1] - start;
        store(row, sparse_dot<fetched_ahead>(data + start, indices + start, length, vector) +
                       shift * vector[row]);
      }
    });
  }
};

template <int Width, class Index>
void multiply_bundle(const Matrix<double, Index>& matrix, double shift, const double* vectors,
                     i64 count, double* products) {
  using Lanes = typename Bundle<Width>::Lanes;
  const i64 columns = matrix.columns, step = entries_per_task / Width;
  const std::unique_ptr<Lanes[]> bundle(new Lanes[columns]);
  Job().run(columns / step + 1, [&](i64 task) {
    for (i64 j = task * step, end = std::min(j + step, columns); j < end; ++j)
      for (int k = 0; k < Width; ++k) bundle[j][k] = k < count ? vectors[k * columns + j] : 0;
  });
  matrix.times(bundle.get(), shift, [&](i64 row, Lanes sums) {
    for (int k = 0; k < count; ++k) products[k * matrix.rows + row] = sums[k];
  });
}

template <class T, class Index>
void multiply(nb::handle csr, double shift, const InputArray& in, const OutputArray& out) {
  const i64 count = in.shape(0), rows = out.shape(1), columns = in.shape(1);
  if (rows > columns) throw nb::value_error("a stored matrix has no more rows than columns");
  const Index* indptr = elements<Index>(array_of(csr, "indptr"), rows + 1);
  const Matrix<T, Index> matrix{indptr, elements<Index>(array_of(csr, "indices"), indptr[rows]),
                                elements<T>(array_of(csr, "data"), indptr[rows]), rows, columns};
  const T* vectors = elements<T>(in, count * columns);
  T* products = elements<T>(out, count * rows);
  for (i64 done = 0, width = 1; done < count; done += width) {
    const T* vector = vectors + done * columns;
    T* product = products + done * rows;
    if constexpr (std::is_same_v<T, double>) {
      width = indptr[rows] < worth_bundling * columns ? 1 : std::min<i64>(count - done, 4);
      if (width > 1) {
        const auto bundled = width > 2 ? multiply_bundle<4, Index> : multiply_bundle<2, Index>;
        bundled(matrix, shift, vector, width, product);
        continue;
      }
    }
    matrix.times(vector, shift, [=](i64 row, T sum) { product[row] = sum; });
  }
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

// This is the vector algebra of Davidson's method (J. Comput. Phys. 17, 87 (1975)). It is limited
// by memory traffic, so each function reads every vector once, in pieces that stay in cache.
// Partial sums are added in a fixed order, so the results do not depend on the number of threads.
#include <algorithm>
#include <cmath>

#include "bindings.h"
#include "parallel.h"

namespace gpuci {
namespace {

constexpr i64 piece = 256, task_size = 32 * piece;

// Returns how many elements of each of `rows` vectors one task covers. Short work stays on one
// thread: on a busy machine, waiting for a second one costs far more than it could save.
i64 task_length(i64 size, i64 rows) {
  if (size * rows < (1 << 19)) return std::max<i64>(size, 1);
  // Many short vectors are much work too, so they are cut into about eight tasks.
  const i64 eighth = piece * (1 + size / (8 * piece));
  return std::min(eighth, task_size * (1 + size / (1024 * task_size)));
}

template <class T>
struct Rows {
  const T* data;
  i64 count, size;

  Rows(const InputArray& array, i64 size)
      : data(elements<T>(array, array.shape(0) * size)), count(array.shape(0)), size(size) {}
  const T* operator[](i64 row) const { return data + row * size; }
};

i64 row_size(const InputArray& array) {
  require(array.ndim() == 2, "vectors must be the rows of a matrix");
  return array.shape(1);
}

template <class T>
T dot(const T* left, const T* right, i64 size) {
  constexpr int width = 32;
  T sums[width] = {};
  i64 i = 0;
  for (; i + width <= size; i += width)
    for (int k = 0; k < width; ++k) sums[k] += conjugate(left[i + k]) * right[i + k];
  for (; i < size; ++i) sums[0] += conjugate(left[i]) * right[i];
  for (int half = width / 2; half; half /= 2)
    for (int k = 0; k < half; ++k) sums[k] += sums[k + half];
  return sums[0];
}

// Adds Σ weights[j] rows[j][begin + i] to sum[i], for each i below `size`.
template <class T>
void add_rows(const T* weights, const Rows<T>& rows, i64 begin, i64 size, T* __restrict sum) {
  i64 j = 0;
  for (; j + 4 <= rows.count; j += 4) {
    const T *a = rows[j] + begin, *b = a + rows.size, *c = b + rows.size, *d = c + rows.size;
    const T wa = weights[j], wb = weights[j + 1], wc = weights[j + 2], wd = weights[j + 3];
    for (i64 i = 0; i < size; ++i) sum[i] += (wa * a[i] + wb * b[i]) + (wc * c[i] + wd * d[i]);
  }
  for (; j < rows.count; ++j) {
    const T *a = rows[j] + begin, wa = weights[j];
    for (i64 i = 0; i < size; ++i) sum[i] += wa * a[i];
  }
}

// With many vectors the work is limited by arithmetic, and tiles of real results stay in registers.
#ifdef __AVX512F__
constexpr int lanes = 8, tile_rows = 4, tile_columns = 4;
#else
constexpr int lanes = 4, tile_rows = 4, tile_columns = 2;
#endif
typedef double Lanes __attribute__((vector_size(8 * lanes), aligned(8), may_alias));

// Does add_rows for `count` results. Each has a row of `weights`, and `piece` elements of `sums`.
template <class T>
void add_rows(const T* weights, i64 count, const Rows<T>& rows, i64 begin, i64 size, T* sums) {
  i64 k = 0;
  if constexpr (std::is_same_v<T, double>)
    for (; k + tile_rows <= count; k += tile_rows) {
      i64 i = 0;
      for (; i + tile_columns * lanes <= size; i += tile_columns * lanes) {
        Lanes tile[tile_rows][tile_columns] = {};
        for (i64 j = 0; j < rows.count; ++j)
          for (int c = 0; c < tile_columns; ++c) {
            const Lanes part = reinterpret_cast<const Lanes*>(rows[j] + begin + i)[c];
            for (int r = 0; r < tile_rows; ++r)
              tile[r][c] += weights[(k + r) * rows.count + j] * part;
          }
        for (int r = 0; r < tile_rows; ++r)
          for (int c = 0; c < tile_columns; ++c)
            reinterpret_cast<Lanes*>(sums + (k + r) * piece + i)[c] += tile[r][c];
      }
      for (i64 r = k; r < k + tile_rows && i < size; ++r)
        add_rows(weights + r * rows.count, rows, begin + i, size - i, sums + r * piece + i);
    }
  for (; k < count; ++k) add_rows(weights + k * rows.count, rows, begin, size, sums + k * piece);
}

// Adds the dot product of each left with each right row, over `size` elements, to `sums`.
template <class T>
void add_dots(const Rows<T>& left, const Rows<T>& right, i64 begin, i64 size, T* sums) {
  i64 tiled_rows = 0, tiled_columns = 0;
  if constexpr (std::is_same_v<T, double>) {
    tiled_rows = left.count - left.count % tile_rows;
    tiled_columns = right.count - right.count % tile_columns;
    const i64 end = begin + size, whole = end - size % lanes;
    for (i64 i = 0; i < tiled_rows; i += tile_rows)
      for (i64 j = 0; j < tiled_columns; j += tile_columns) {
        Lanes tile[tile_rows][tile_columns] = {};
        for (i64 at = begin; at < whole; at += lanes)
          for (int r = 0; r < tile_rows; ++r)
            for (int c = 0; c < tile_columns; ++c)
              tile[r][c] += *reinterpret_cast<const Lanes*>(left[i + r] + at) *
                            *reinterpret_cast<const Lanes*>(right[j + c] + at);
        for (int r = 0; r < tile_rows; ++r)
          for (int c = 0; c < tile_columns; ++c) {
            double sum = 0;
            for (int k = 0; k < lanes; ++k) sum += tile[r][c][k];
            for (i64 at = whole; at < end; ++at) sum += left[i + r][at] * right[j + c][at];
            sums[(i + r) * right.count + j + c] += sum;
          }
      }
  }
  for (i64 i = 0; i < left.count; ++i)
    for (i64 j = i < tiled_rows ? tiled_columns : 0; j < right.count; ++j)
      sums[i * right.count + j] += dot(left[i] + begin, right[j] + begin, size);
}

// Each task(begin, end, sums) computes `count` partial sums. This adds them up in `total`.
template <class T, class Task>
void sum_over_tasks(i64 size, i64 rows, i64 count, T* total, Task task) {
  const i64 step = task_length(size, rows), tasks = (size + step - 1) / step;
  std::vector<T> parts(tasks * count);
  Job().run_ranges(size, step, [&](i64 begin, i64 end) {
    std::vector<T> sums(count);
    task(begin, end, sums.data());
    std::copy(sums.begin(), sums.end(), parts.begin() + begin / step * count);
  });
  std::fill_n(total, count, T{});
  for (i64 t = 0; t < tasks; ++t)
    for (i64 k = 0; k < count; ++k) total[k] += parts[t * count + k];
}

template <class T>
void overlaps(const InputArray& bras, const InputArray& kets, const OutputArray& out) {
  const i64 size = row_size(bras);
  const Rows<T> left(bras, size), right(kets, size);
  const i64 count = left.count * right.count, step = right.count > 8 ? 2 * piece : task_size;
  sum_over_tasks(size, count, count, elements<T>(out, count), [&](i64 begin, i64 end, T* sums) {
    for (i64 at = begin; at < end; at += step)
      add_dots(left, right, at, std::min(step, end - at), sums);
  });
}

// Computes out = matrix times vectors. Each piece is formed for all results before any is written,
// so `out` may be part of `vectors`.
template <class T>
void combine(const InputArray& matrix, const InputArray& vectors, const OutputArray& out) {
  const i64 size = row_size(vectors), count = matrix.shape(0);
  const Rows<T> rows(vectors, size), weights(matrix, rows.count);
  T* results = elements<T>(out, count * size);
  const i64 step = task_length(size, count * rows.count);
  Job().run_workers((size + step - 1) / step, [&] {
    return [&, sums = std::vector<T>(count * piece)](i64 task) mutable {
      const i64 end = std::min(size, (task + 1) * step);
      for (i64 at = task * step; at < end; at += piece) {
        const i64 length = std::min(piece, end - at);
        std::fill(sums.begin(), sums.end(), T{});
        add_rows(weights.data, count, rows, at, length, sums.data());
        for (i64 k = 0; k < count; ++k)
          std::copy_n(&sums[k * piece], length, results + k * size + at);
      }
    };
  });
}

// Writes Davidson's correction vectors r / max(|diagonal - value|, floor), and the squared norms of
// the residuals r. `pairs` is a gpuci.backends.protocol.RitzPairs, whose images are sigma vectors.
template <class T>
void corrections(nb::handle pairs, const InputArray& energies, const OutputArray& out,
                 const OutputArray& squares) {
  const i64 size = energies.size(), count = squares.size();
  const Rows<T> basis(array_of(pairs, "basis"), size), images(array_of(pairs, "images"), size);
  require(images.count == basis.count, "each basis vector needs its image");
  const T* weights = elements<T>(array_of(pairs, "weights"), count * basis.count);
  const double* values = elements<double>(array_of(pairs, "values"), count);
  const double* floors = elements<double>(array_of(pairs, "floors"), count);
  const double* diagonal = elements<double>(energies, size);
  T* results = elements<T>(out, count * size);
  std::vector<T> scaled(count * basis.count);
  for (i64 i = 0; i < count * basis.count; ++i) scaled[i] = -values[i / basis.count] * weights[i];

  double* total = elements<double>(squares, count);
  const auto task = [&](i64 begin, i64 end, double* sums) {
    std::vector<T> residuals(count * piece);
    for (i64 at = begin; at < end; at += piece) {
      const i64 length = std::min(piece, end - at);
      std::fill(residuals.begin(), residuals.end(), T{});
      add_rows(weights, count, images, at, length, residuals.data());
      add_rows(scaled.data(), count, basis, at, length, residuals.data());
      for (i64 k = 0; k < count; ++k) {
        const T* residual = &residuals[k * piece];
        sums[k] += real_part(dot(residual, residual, length));
        const double value = values[k], floor = floors[k];
        T* __restrict result = results + k * size + at;
        for (i64 i = 0; i < length; ++i) {
          const double distance = std::abs(diagonal[at + i] - value);
          result[i] = (1 / (distance > floor ? distance : floor)) * residual[i];
        }
      }
    }
  };
  sum_over_tasks(size, 2 * count * basis.count, count, total, task);
}

const Bindings bindings([](nb::module_& module) {
  module.def("overlaps", [](InputArray left, InputArray right, OutputArray out) {
    (holds<Complex>(out) ? overlaps<Complex> : overlaps<double>)(left, right, out);
  });
  module.def("combine", [](InputArray weights, InputArray vectors, OutputArray out) {
    (holds<Complex>(out) ? combine<Complex> : combine<double>)(weights, vectors, out);
  });
  module.def("corrections",
             [](nb::handle pairs, InputArray diagonal, OutputArray out, OutputArray squares) {
               (holds<Complex>(out) ? corrections<Complex> : corrections<double>)(pairs, diagonal,
                                                                                  out, squares);
             });
});

}  // namespace
}  // namespace gpuci

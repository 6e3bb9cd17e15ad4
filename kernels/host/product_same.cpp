// The terms that act on one spin: a sparse matrix times a panel that stays in cache. For alpha the
// panel is a few columns of C; for beta it is a few rows, transposed.
#include "product_block.h"

namespace gpuci {
namespace {

constexpr int panel_vectors = 4;

// sum = row `row` of the matrix times the panel, whose first string is `first`.
template <class T>
GPUCI_INLINE void row_times_panel(const SpinMatrix<T>& matrix, i64 row, const Lanes<T>* panel,
                                  i64 first, Lanes<T>* sum) {
  Lanes<T> even[panel_vectors] = {}, odd[panel_vectors] = {};
  const auto add = [&](i64 k, Lanes<T>* to) {
    const Lanes<T>* x = panel + panel_vectors * (matrix.columns[k] - first);
#pragma GCC unroll 8
    for (int w = 0; w < panel_vectors; ++w) to[w] += matrix.values[k] * x[w];
  };
  i64 k = matrix.row_start[row];
  const i64 end = matrix.row_start[row + 1];
  for (; k + 1 < end; k += 2) add(k, even), add(k + 1, odd);
  if (k < end) add(k, even);
#pragma GCC unroll 8
  for (int w = 0; w < panel_vectors; ++w) sum[w] = even[w] + odd[w];
}

}  // namespace

template <class T>
void add_alpha_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, T* out) {
  constexpr int L = lane_count<T>, step = panel_vectors * L;
  const BlockLayout& layout = block.layout;
  std::vector<std::pair<RowRange, i64>> tasks;
  i64 most_rows = 0;
  for (const RowRange rows : block.classes) {
    most_rows = std::max(most_rows, rows.end - rows.begin);
    i64 width = 0;
    for (i64 row = rows.begin; row < rows.end; ++row) width = std::max(width, layout.width(row));
    const RowRange present = c.present(layout, rows.begin);
    for (i64 column = present.begin; column < std::min(present.end, width); column += step)
      tasks.emplace_back(rows, column);
  }
  job.run_workers((i64)tasks.size(), [&] {
    return [&, buffer = LaneBuffer<T>(panel_vectors * most_rows)](i64 task) {
      const auto [rows, column] = tasks[task];
      const i64 present = std::min<i64>(step, layout.columns[rows.begin] - column);
      Lanes<T>* x = buffer.data();
      for (i64 row = rows.begin; row < rows.end; ++row, x += panel_vectors) {
        const T* from = c[row].at(column);
        if (present == step)
          for (int w = 0; w < panel_vectors; ++w) x[w] = load_lanes(from + w * L);
        else
          for (int j = 0; j < step; ++j) set_lane<T>(x[j / L], j % L, j < present ? from[j] : T{});
      }
      for (i64 row = rows.begin; row < rows.end; ++row) {
        const i64 stored = layout.width(row) - column;
        if (stored <= 0) continue;
        T* to = out + layout.offset[row] + column;
        for (int w = 0; w < panel_vectors; ++w) __builtin_prefetch(to + w * L, 1);
        Lanes<T> sum[panel_vectors];
        row_times_panel(block.alpha_matrix, row, buffer.data(), rows.begin, sum);
        if (stored >= step)
          for (int w = 0; w < panel_vectors; ++w)
            store_lanes(to + w * L, load_lanes(to + w * L) + sum[w]);
        else
          for (int j = 0; j < stored; ++j) to[j] += get_lane<T>(sum[j / L], j % L);
      }
    };
  });
}

template <class T>
void write_beta_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, double shift,
                     T* out) {
  constexpr int L = lane_count<T>, chunk = link_tile;
  const BlockLayout& layout = block.layout;
  const std::vector<Span<i32>> pieces = block.pieces(panel_vectors * L);
  job.run_workers((i64)pieces.size(), [&] {
    return [&, buffer = LaneBuffer<T>(panel_vectors * block.most_columns())](i64 task) {
      const Span<i32> piece = pieces[task];
      const i64 first = layout.first[piece[0]], columns = layout.columns[piece[0]];
      Lanes<T>* x = buffer.data();
      for (int w = 0; w < panel_vectors; ++w) {
        SplitRow<T> rows[L];
        for (int l = 0; l < L; ++l) rows[l] = c[piece[std::min<i64>(w * L + l, piece.size() - 1)]];
        for (i64 j = 0; j < columns; j += chunk)
          rows_to_lanes(rows, j, std::min(j + chunk, columns), x + panel_vectors * j + w,
                        panel_vectors);
      }
      for (i64 column = 0, width = block.width(piece); column < width; column += chunk) {
        Lanes<T> sums[chunk * panel_vectors];
        for (i64 j = column; j < std::min(column + chunk, width); ++j) {
          Lanes<T>* sum = sums + panel_vectors * (j - column);
          row_times_panel(block.beta_matrix, first + j, x, first, sum);
          for (int w = 0; w < panel_vectors; ++w) sum[w] += shift * x[panel_vectors * j + w];
        }
        for (i64 w = 0; w * L < piece.size(); ++w) {
          const int count = (int)std::min<i64>(L, piece.size() - w * L);
          OutputRow<T> rows[L];
          for (int l = 0; l < count; ++l) {
            const i32 row = piece[w * L + l];
            const i64 stored = std::clamp<i64>(layout.width(row) - column, 0, chunk);
            rows[l] = {stored ? out + layout.offset[row] + column : out, stored};
          }
          lanes_to_rows<false>(sums + w, panel_vectors, rows, count);
        }
      }
    };
  });
}

template void add_alpha_term(Job&, const ProductBlock<double>&, const SourceRows<double>&, double*);
template void add_alpha_term(Job&, const ProductBlock<Complex>&, const SourceRows<Complex>&,
                             Complex*);
template void write_beta_term(Job&, const ProductBlock<double>&, const SourceRows<double>&, double,
                              double*);
template void write_beta_term(Job&, const ProductBlock<Complex>&, const SourceRows<Complex>&,
                              double, Complex*);

}  // namespace gpuci

// This file computes the elements of one row of <bra|O|ket>, unsorted but in a reproducible order.
#pragma once
#include <type_traits>

#include "double_table.h"
#include "neighbours.h"

namespace gpuci {

template <class T>
struct Row {
  i32* columns;
  T* values;
  i64 size;
  i64 diagonal;  // This is the position of the element whose ket equals the bra, or -1.

  // This does not update `diagonal`.
  void drop_zeros() {
#ifdef __AVX2__
    if constexpr (std::is_same_v<T, double>)
      return void(size = without_zeros(columns, values, size));
#endif
    i64 count = 0;
    for (i64 i = 0; i < size; ++i) {
      columns[count] = columns[i];
      count += exceeds(values[count] = values[i], 0.0);
    }
    size = count;
  }
};

// This is the operator O between two indexed lists. All threads share it.
template <class T, int W>
struct ListOperator {
  ListOperator(const ListIndex& index, const Tables<T>& tables)
      : index(index), tables(tables), doubles(index, tables) {}

  const ListIndex& index;
  Tables<T> tables;
  DoubleTable<T> doubles;
};

// This class computes rows of O + shift. A row is valid until the next call, and the caller may
// change its entries. With `half`, the rows are those of add_half_row, in that order's columns.
template <class T, int W>
class RowValues {
 public:
  RowValues(const ListOperator<T, W>& op, double shift, const HalfOrder* half = nullptr)
      : op_(op),
        shift_(shift),
        diagonal_part_(half ? 0.5 : 1),
        opposite_(op.index, half),
        same_(op.index, half) {}

  Row<T> of(i64 row) {
    const Span<Link> links = opposite_.of(row);
    const Tables<T> tables = op_.tables;
    i32* __restrict columns = room_for(columns_, links.size());
    T* __restrict values = room_for(values_, links.size());
    for (i64 i = 0; i < links.size(); ++i) columns[i] = link_target(links[i]);
    for (i64 i = 0; i < links.size(); ++i) values[i] = linked_element(tables, links[i]);
    return add_same_spin(row, links.size());
  }

  Row<T> without_opposite_spin(i64 row) { return add_same_spin(row, 0); }

 private:
  Row<T> add_same_spin(i64 row, i64 size) {
    const Determinant<W> det = op_.index.bra.template at<W>(row);
    i64 diagonal = -1;
    for (int spin : {0, 1}) {
      const SameSpinHits<W> hits = same_.of(row, spin);
      const String<W> bra = spin ? det.beta : det.alpha, other = spin ? det.alpha : det.beta;
      i32* __restrict columns = room_for(columns_, size + hits.doubles.size() + hits.near.size());
      T* __restrict values = room_for(values_, size + hits.doubles.size() + hits.near.size());
      if (W == 1 && !op_.doubles.empty())
        op_.doubles.look_up(spin, bra[0], hits.strings, hits.doubles, values + size);
      else
        for (i64 i = 0; i < hits.doubles.size(); ++i)
          values[size + i] = same_spin_element(op_.tables, spin, bra, hits.string(hits.doubles[i]));
      for (const i32 hit : hits.doubles) columns[size++] = hits.columns[hit];
      for (const i32 hit : hits.near) {
        columns[size] = hits.columns[hit];
        if (excitation_level(bra, hits.string(hit)))
          values[size++] = single_element(op_.tables, spin, bra, hits.string(hit), other);
        else if (spin == 0)
          values[diagonal = size++] = diagonal_part_ * (diagonal_element(op_.tables, det) + shift_);
      }
    }
    return {columns_.data(), values_.data(), size, diagonal};
  }

  const ListOperator<T, W>& op_;
  double shift_, diagonal_part_;
  OppositeSpinNeighbours opposite_;
  SameSpinNeighbours<W> same_;
  std::vector<i32> columns_;
  std::vector<T> values_;
};

}  // namespace gpuci

// The entries of one row of <bra|O|ket>, unsorted but always in the same order.
#pragma once
#include "neighbours.h"

namespace gpuci {

template <class T>
struct Row {
  i32* columns;
  T* values;
  i64 size;
  i64 diagonal;  // Where the entry of the bra's own determinant is, or -1.
};

template <class T, int W>
class RowValues {
 public:
  RowValues(const ListIndex& index, const Tables<T>& tables, double shift)
      : index_(index), tables_(tables), shift_(shift), opposite_(index), same_(index) {}

  // Valid until the next call; the caller may change the entries.
  Row<T> of(i64 row) {
    const Tables<T> tables = tables_;
    const Span<Link> links = opposite_.of(row);
    i64 size = links.size(), diagonal = -1;
    i32* __restrict columns = room_for(columns_, size);
    T* __restrict values = room_for(values_, size);
    for (i64 i = 0; i < size; ++i) {
      columns[i] = link_target(links[i]);
      values[i] = linked_element(tables, links[i]);
    }

    const Determinant<W> det = index_.bra.at<W>(row);
    for (int spin : {0, 1}) {
      const SameSpinHits<W> hits = same_.of(row, spin);
      const String<W> bra = spin ? det.beta : det.alpha, other = spin ? det.alpha : det.beta;
      columns = room_for(columns_, size + hits.doubles.size() + hits.near.size());
      values = room_for(values_, size + hits.doubles.size() + hits.near.size());
      for (const i32 hit : hits.doubles) {
        columns[size] = hits.columns[hit];
        values[size++] = same_spin_element(tables, spin, bra, hits.string(hit));
      }
      for (const i32 hit : hits.near) {
        columns[size] = hits.columns[hit];
        if (excitation_level(bra, hits.string(hit)))
          values[size++] = single_element(tables, spin, bra, hits.string(hit), other);
        else if (spin == 0)
          values[diagonal = size++] = diagonal_element(tables, det) + shift_;
      }
    }
    return {columns, values, size, diagonal};
  }

 private:
  const ListIndex& index_;
  Tables<T> tables_;
  double shift_;
  OppositeSpinNeighbours opposite_;
  SameSpinNeighbours<W> same_;
  std::vector<i32> columns_;
  std::vector<T> values_;
};

}  // namespace gpuci

// Writes a row's entries in the order of their columns, in time proportional to their number.
#pragma once
#include <algorithm>

#include "row_values.h"

namespace gpuci {

// Columns are marked in a two-level bitmap. An entry's place is the number of marks before it.
class RowSorter {
 public:
  explicit RowSorter(i64 columns)
      : marks_(columns / 64 + 1),
        marks_before_(marks_.size()),
        marked_words_(marks_.size() / 64 + 1) {}

  template <class T, class Index>
  void write(const Row<T>& row, Index* __restrict indices, T* __restrict data) {
    if ((i64)marked_words_.size() > 16 * row.size) return write_by_comparison(row, indices, data);
    // The row's place in memory is cold; it arrives while the marks are made.
    for (i64 i = 0; i < row.size; i += 64 / sizeof(T)) __builtin_prefetch(data + i, 1);
    for (i64 i = 0; i < row.size; i += 64 / sizeof(Index)) __builtin_prefetch(indices + i, 1);
    u64* __restrict marks = marks_.data();
    u64* __restrict marked_words = marked_words_.data();
    u32* __restrict marks_before = marks_before_.data();
    for (i64 i = 0; i < row.size; ++i) {
      const u32 column = row.columns[i];
      marks[column / 64] |= 1ull << column % 64;
      marked_words[column / 4096] |= 1ull << column / 64 % 64;
    }
    u32 count = 0;
    for (size_t top = 0; top < marked_words_.size(); ++top) {
      for (u64 rest = marked_words[top]; rest; rest &= rest - 1) {
        const size_t word = 64 * top + lowest_bit(rest);
        marks_before[word] = count;
        count += popcount(marks[word]);
      }
      marked_words[top] = 0;
    }
    for (i64 i = 0; i < row.size; ++i) {
      const u32 column = row.columns[i], word = column / 64;
      const u32 place = marks_before[word] + popcount(marks[word] & ((1ull << column % 64) - 1));
      indices[place] = column;
      data[place] = row.values[i];
    }
    for (i64 i = 0; i < row.size; ++i) marks[(u32)row.columns[i] / 64] = 0;
  }

 private:
  // For a row so short that reading the bitmap would take longer.
  template <class T, class Index>
  void write_by_comparison(const Row<T>& row, Index* indices, T* data) {
    u64* keys = room_for(keys_, row.size);
    for (i64 i = 0; i < row.size; ++i) keys[i] = (u64)row.columns[i] << 32 | i;
    std::sort(keys, keys + row.size);
    for (i64 i = 0; i < row.size; ++i) {
      indices[i] = Index(keys[i] >> 32);
      data[i] = row.values[(u32)keys[i]];
    }
  }

  std::vector<u64> marks_;
  std::vector<u32> marks_before_;
  std::vector<u64> marked_words_, keys_;
};

}  // namespace gpuci

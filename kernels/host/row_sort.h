// RowSorter writes the elements of a sparse row in the order of their columns.
#pragma once
#include <algorithm>

#include "bitonic.h"
#include "row_values.h"

namespace gpuci {

class RowSorter {
 public:
  explicit RowSorter(i64 columns)
      : spare_bits_(31 - highest_bit(columns | 1)),
        marks_(columns / 64 + 1),
        marks_before_(marks_.size()),
        marked_words_(marks_.size() / 64 + 1) {}

  template <class T, class Index>
  void write(const Row<T>& row, Index* indices, T* data) {
    // The destination is not in cache, so it is prefetched and arrives during the sort.
    prefetch(data, row.size), prefetch(indices, row.size);
    if (row.size <= std::min(longest_for_network, 1ll << spare_bits_))
      write_by_keys(row, bitonic::room_for_keys(narrow_keys_, row.size), spare_bits_, indices,
                    data);
    else if (16 * row.size < (i64)marked_words_.size())  // Reading the bitmap would take longer.
      write_by_keys(row, room_for(wide_keys_, row.size), 32, indices, data);
    else
      write_by_marks(row, indices, data);
  }

 private:
#ifdef __AVX2__
  static constexpr i64 longest_for_network = 64 * bitonic::lanes;
#else
  static constexpr i64 longest_for_network = 0;
#endif

  // A sort key holds the column in its high bits, and the entry's position in the low `bits` bits.
  template <class T, class Key, class Index>
  static void write_by_keys(const Row<T>& row, Key* __restrict keys, int bits,
                            Index* __restrict indices, T* __restrict data) {
    for (i64 i = 0; i < row.size; ++i) keys[i] = (Key)row.columns[i] << bits | (Key)i;
    if constexpr (sizeof(Key) == sizeof(u32))
      bitonic::sort(keys, row.size);
    else
      std::sort(keys, keys + row.size);
    for (i64 i = 0; i < row.size; ++i) indices[i] = Index(keys[i] >> bits);
    for (i64 i = 0; i < row.size; ++i) data[i] = row.values[keys[i] & ((Key(1) << bits) - 1)];
  }

  // The columns are marked in a two-level bitmap. The sorted position of an entry is the number of
  // marks before its own.
  template <class T, class Index>
  void write_by_marks(const Row<T>& row, Index* __restrict indices, T* __restrict data) {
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

  int spare_bits_;  // A column number leaves this many bits of a 32-bit key free.
  std::vector<u64> marks_;
  std::vector<u32> marks_before_, narrow_keys_;
  std::vector<u64> marked_words_, wide_keys_;
};

}  // namespace gpuci

// For strings of one word, this table holds the matrix elements of same-spin double excitations,
// indexed by their two particles and their two holes.
#pragma once
#include "list_index.h"
#include "pair_blocks.h"

namespace gpuci {

template <class T>
class DoubleTable {
 public:
  // The table stays empty if filling it would cost more than it saves in one pass over the rows.
  DoubleTable(const ListIndex& index, const Tables<T>& tables) {
    const i64 rows = index.bra.size;
    if (index.bra.words > 1 || index.same_spin_level < 2 || rows < tables.pairs) return;
    std::vector<u64> moved, labels;
    for (int r = 1; r < tables.norb; ++r)
      for (int p = 0; p < r; ++p) {
        moved.push_back(1ull << p | 1ull << r);
        labels.push_back(index.parities[p] ^ index.parities[r]);
      }
    const PairBlocks blocks(labels);
    if (blocks.entries > 4 * rows) return;

    row_.resize(64 * 64);
    column_.resize(64 * 64);
    for (i64 block = 0; block < blocks.members.size(); ++block)
      for (i32 i : blocks.members[block]) {
        row_[key(moved[i])] = (u32)values_[0].size();
        column_[key(moved[i])] = blocks.place[i];
        for (i32 j : blocks.members[block]) add(tables, moved[i], moved[j]);
      }
    second_ = tables.same_alpha != tables.same_beta;
  }

  bool empty() const { return values_[0].empty(); }

  // Sets values[i] to same_spin_element(bra, kets[hits[i]]).
  void look_up(int spin, u64 bra, const u64* kets, Span<i32> hits, T* __restrict values) const {
    const T* table = values_[spin && second_].data();
    const u32 *row = row_.data(), *column = column_.data();
    const u64 odd = odd_count_through(bra);
    for (i64 i = 0; i < hits.size(); ++i) {
      const u64 ket = kets[hits[i]], moved = bra ^ ket;
      const T value = table[row[key(moved & bra)] + column[key(moved & ket)]];
      values[i] = with_parity(value, popcount(moved & odd));
    }
  }

 private:
  static u64 key(u64 two_bits) {
    return 64 * (u64)lowest_bit(two_bits) + __builtin_clzll(two_bits);
  }

  // Stores the element for strings that hold only the two excited electrons. look_up counts all
  // electrons of the bra for its sign, so the stored sign cancels the part that the excited ones
  // add. What remains is the sign due to the spectator electrons.
  void add(const Tables<T>& tables, u64 created, u64 annihilated) {
    const int parity = popcount((created ^ annihilated) & odd_count_through(created));
    const String<1> bra(&created, 0, 1), ket(&annihilated, 0, 1);
    for (int spin = 0; spin <= (tables.same_alpha != tables.same_beta); ++spin)
      values_[spin].push_back(created & annihilated
                                  ? T{}
                                  : with_parity(same_spin_element(tables, spin, bra, ket), parity));
  }

  std::vector<u32> row_, column_;
  std::vector<T> values_[2];
  bool second_ = false;
};

}  // namespace gpuci

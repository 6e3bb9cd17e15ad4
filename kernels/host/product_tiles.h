// This file reorders the single-excitation lists and the matrix H_alpha or H_beta of one spin, so
// that the host kernels reuse most of what they load.
#pragma once
#include <algorithm>
#include <utility>
#include <vector>

#include "product.h"
#include "ragged.h"

namespace gpuci {

// A tile is a range of at most `size` consecutive strings of one class.
struct Tiles {
  std::vector<RowRange> ranges;
  std::vector<i32> of_string;

  Tiles(const std::vector<RowRange>& classes, i64 size) {
    for (const RowRange strings : classes)
      for (i64 begin = strings.begin; begin < strings.end; begin += size) {
        const i64 end = std::min(begin + size, strings.end);
        of_string.resize(end, (i32)ranges.size());
        ranges.push_back({begin, end});
      }
  }
};

constexpr int link_tile = 64;

// The beta single excitations are sorted by the tile of ket strings that they read, which stays in
// the first-level cache. Within a tile, a run is the excitations of one orbital pair, whose
// integrals stay in registers.
class LinkRuns {
 public:
  // In these links the target is the bra string, which is written, and the index is the position of
  // the ket string in its tile.
  struct Run {
    Span<Link> moves;  // These are sorted by ascending target.
    i32 pair, lowest_target;
  };

  LinkRuns(const StringLinks& links, int slots, const std::vector<RowRange>& classes)
      : tiles(classes, link_tile), slots_(slots) {
    const i64 count = links.begin(slots, 0), pairs = links.pair_start[slots];
    std::vector<i32> bras(count), slot_of(pairs);
    for (int slot = 0; slot < slots; ++slot) {
      std::fill(&*slot_of.begin() + links.pair_start[slot],
                &*slot_of.begin() + links.pair_start[slot + 1], slot);
      for (i32 bra = 0; bra < links.strings; ++bra)
        std::fill(bras.data() + links.begin(slot, bra), bras.data() + links.end(slot, bra), bra);
    }
    const auto tile_of = [&](i64 k) { return tiles.of_string[link_target(links.links[k])]; };
    const auto pair_of = [&](i64 k) { return (i32)link_index(links.links[k]); };
    const std::vector<i64> by_pair = group_by(pairs, count, pair_of, [](i64 k) { return k; }).items;
    const Ragged<i64> by_tile =
        group_by((i64)tiles.ranges.size(), count, [&](i64 i) { return tile_of(by_pair[i]); },
                 [&](i64 i) { return by_pair[i]; });

    moves_.resize(count);
    for (i64 tile = 0, i = 0; tile < by_tile.size(); ++tile)
      for (int slot = 0; slot < slots; ++slot) {
        for (; i < by_tile.start[tile + 1] && slot_of[pair_of(by_tile.items[i])] == slot; ++i) {
          const i64 k = by_tile.items[i];
          const u32 place = u32(link_target(links.links[k]) - tiles.ranges[tile].begin);
          moves_[i] = make_link(bras[k], place, link_parity(links.links[k]));
          if (i == by_tile.start[tile] || pair_of(k) != runs_.items.back().pair)
            runs_.items.push_back({{&moves_[i], &moves_[i]}, pair_of(k), bras[k]});
          ++runs_.items.back().moves.last;
        }
        std::stable_sort(
            runs_.items.begin() + runs_.start.back(), runs_.items.end(),
            [](const Run& a, const Run& b) { return a.lowest_target < b.lowest_target; });
        runs_.close_list();
      }
  }
  LinkRuns(const LinkRuns&) = delete;

  // Returns the runs that write to at least one string below `limit`.
  Span<Run> runs(i64 tile, int slot, i64 limit) const {
    const Span<Run> all = runs_[tile * slots_ + slot];
    return {all.first, std::partition_point(all.first, all.last, [&](const Run& run) {
              return run.lowest_target < limit;
            })};
  }

  const Tiles tiles;

 private:
  int slots_;
  std::vector<Link> moves_;
  Ragged<Run> runs_;
};

// A SpinMatrix is stored here in bands of four rows, since neighbouring strings couple to mostly
// the same strings. The pattern of a column says which rows of the band have an element in it. A
// band's columns are sorted by pattern, so that each element of C is loaded once for all four rows.
class BandedMatrix {
 public:
  static constexpr int height = 4, patterns = 1 << height;

  struct Band {
    i64 first_column, first_value;
    u32 count[patterns];  // This counts the columns of each pattern, whose bit i stands for row i.
  };

  template <class T>
  BandedMatrix(const SpinMatrix<T>& matrix, const std::vector<RowRange>& classes)
      : tiles_(classes, height), bands_(tiles_.ranges.size()) {
    const i64 strings = (i64)tiles_.of_string.size();
    values_.resize(matrix.row_start[strings] * sizeof(T) / sizeof(double));
    T* values = reinterpret_cast<T*>(values_.data());
    std::vector<unsigned char> pattern(strings);
    std::vector<i64> place(strings);
    std::vector<i32> seen(strings + 1);
    for (size_t b = 0; b < bands_.size(); ++b) {
      const auto [top, bottom] = tiles_.ranges[b];
      Band& band = bands_[b] = {(i64)columns_.size(), matrix.row_start[top], {}};
      i64 count = 0;
      for (i64 row = top; row < bottom; ++row)
        for (i64 k = matrix.row_start[row]; k < matrix.row_start[row + 1]; ++k) {
          const i32 column = seen[count] = matrix.columns[k];
          count += !pattern[column];
          pattern[column] |= 1 << (row - top);
        }
      for (i64 i = 0; i < count; ++i) ++band.count[pattern[seen[i]]];
      i64 next_column[patterns] = {band.first_column}, next_value[patterns] = {band.first_value};
      for (int p = 1; p < patterns; ++p) {
        next_column[p] = next_column[p - 1] + band.count[p - 1];
        next_value[p] = next_value[p - 1] + (i64)band.count[p - 1] * popcount(p - 1);
      }
      columns_.resize(band.first_column + count);
      for (i64 i = 0; i < count; ++i) {
        const int p = std::exchange(pattern[seen[i]], 0);
        columns_[next_column[p]++] = seen[i];
        place[seen[i]] = std::exchange(next_value[p], next_value[p] + popcount(p));
      }
      for (i64 k = matrix.row_start[top]; k < matrix.row_start[bottom]; ++k)
        values[place[matrix.columns[k]]++] = matrix.values[k];
    }
  }

  // Returns the band that starts at `row`, which must be a multiple of `height` into its class.
  const Band& band_from(i64 row) const { return bands_[tiles_.of_string[row]]; }
  const i32* columns(const Band& band) const { return columns_.data() + band.first_column; }
  template <class T>
  const T* values(const Band& band) const {
    return reinterpret_cast<const T*>(values_.data()) + band.first_value;
  }

 private:
  Tiles tiles_;
  std::vector<Band> bands_;
  std::vector<i32> columns_;
  std::vector<double> values_;
};

}  // namespace gpuci

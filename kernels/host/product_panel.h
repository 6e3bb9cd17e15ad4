// The alpha-beta term of sigma is computed with one row of sigma in each SIMD lane. For the k-th
// alpha term (../product.h) of all those rows at once, the rows of C that they read are transposed
// into the lanes. Each beta single excitation is then applied to all lanes, with each lane's own
// integrals. So no data moves between lanes, and no vanishing element of E[pq] is multiplied.
#pragma once
#include <array>

#include "product_block.h"

namespace gpuci {

// A panel is the set of rows of sigma that share a SIMD vector, one in each lane.
template <class T>
class Panel {
  static constexpr int L = lane_count<T>;

 public:
  Panel(const ProductBlock<T>& block, Span<i32> piece)
      : block_(block), rows_(piece), count_((int)piece.size()) {}

  i64 first() const { return block_.layout.first[rows_[0]]; }

  i64 width() const { return block_.width(rows_); }

  // Returns one of the rows of C that the slot's alpha terms read, or -1 if there is none. All
  // those rows are of one class.
  i64 source(int slot) const {
    for (const i32 row : rows_)
      if (const AlphaTerms terms(block_.alpha, slot, row); terms.size) return terms[0].source();
    return -1;
  }

  int terms(int slot) const {
    int most = 0;
    for (int l = 0; l < count_; ++l)
      most = std::max(most, AlphaTerms(block_.alpha, slot, rows_[l]).size);
    return most;
  }

  // Returns the row of C that alpha term number `term` reads in each lane, and writes its weights
  // to v[stride * beta pair]. A lane without such a term reads another lane's row, with zero
  // weights.
  std::array<i64, L> load_term(int slot, int term, Lanes<T>* v, int stride) const {
    AlphaTerm terms[L] = {};
    i64 any = rows_[0];
    for (int l = 0; l < count_; ++l) {
      const AlphaTerms own(block_.alpha, slot, rows_[l]);
      if (term >= own.size) continue;
      terms[l] = own[term];
      any = terms[l].source();
    }
    load_weights(terms, slot, v, stride);
    std::array<i64, L> sources;
    for (int l = 0; l < L; ++l) sources[l] = terms[l].count ? terms[l].source() : any;
    return sources;
  }

  void add(const Lanes<T>* y, T* out) const {
    OutputRow<T> rows[L];
    for (int l = 0; l < count_; ++l)
      rows[l] = {out + block_.layout.offset[rows_[l]], block_.layout.width(rows_[l])};
    lanes_to_rows<true>(y, 1, rows, count_);
  }

 private:
  // Computes MixedTable::weight of every lane's alpha term, for each beta pair of the slot.
  void load_weights(const AlphaTerm* terms, int slot, Lanes<T>* v, int stride) const {
    const i32* pairs = block_.beta.pairs;
    const i64 begin = block_.beta.pair_start[slot], end = block_.beta.pair_start[slot + 1];
    for (int link = 0; link < std::max(terms[0].count, 1); ++link) {
      const T* rows[L];
      Lanes<T> signs{};
      for (int l = 0; l < L; ++l) {
        rows[l] = block_.mixed.values;
        if (!terms[l].count) continue;
        rows[l] = block_.mixed.row(block_.alpha, terms[l].links[link]);
        set_lane<T>(signs, l, with_parity(T{} + 1.0, link_parity(terms[l].links[link])));
      }
      for (i64 k = begin; k < end; ++k) {
        const Lanes<T> weights = signs * gather_lanes(rows, pairs[k]);
        v[stride * k] = link ? v[stride * k] + weights : weights;
      }
    }
  }

  const ProductBlock<T>& block_;
  Span<i32> rows_;
  int count_;
};

}  // namespace gpuci

// The term that couples the spins. Each lane of a vector owns one row of the result. For the k-th
// term of every lane at once, the source rows are transposed into lanes, and the beta links are
// applied with each lane's own integrals. So the lanes never mix, and no zero is multiplied.
#include <array>

#include "product_block.h"

namespace gpuci {
namespace {

constexpr int link_depth = 4;    // Terms that share one walk over the links...
constexpr int family_depth = 3;  // ...or over the families.
constexpr int largest_family = 12;

// The transposed rows x[string][depth], their weights v[pair][depth] and the result y[string].
template <class T>
struct Panels {
  const Lanes<T>*x, *v;
  Lanes<T>* y;
};

struct LinkRange {
  const Link* links;
  const i64* start;
  i64 rows, first_target;
};

template <class T, int Depth>
void apply_links(const Panels<T> panels, const LinkRange range) {
  static constexpr double signs[2] = {1, -1};
  for (i64 row = 0, k = range.start[0]; row < range.rows; ++row) {
    Lanes<T> sum = panels.y[row];
    for (const i64 end = range.start[row + 1]; k < end; ++k) {
      const Link link = range.links[k];
      const Lanes<T>* x = panels.x + Depth * (link_target(link) - range.first_target);
      const Lanes<T>* v = panels.v + Depth * (i64)link_index(link);
      Lanes<T> product = v[0] * x[0];
#pragma GCC unroll 8
      for (int d = 1; d < Depth; ++d) product += v[d] * x[d];
      sum += signs[link_parity(link)] * product;
    }
    panels.y[row] = sum;
  }
}

// A child of a family, as offsets in bytes: of its result, and of its row and column of weights.
struct Child {
  i64 string;
  u32 row, column;
};

std::vector<Child> children_of(const Families& families) {
  constexpr u32 stride = family_depth * vector_bytes;
  std::vector<Child> children(families.count * families.size);
  for (size_t i = 0; i < children.size(); ++i) {
    const u32 r = families.orbitals[i];
    children[i] = {(i64)families.children[i] * vector_bytes, r * (r + 1) / 2 * stride, r * stride};
  }
  return children;
}

template <class Pointer>
GPUCI_INLINE Pointer* plus_bytes(Pointer* base, i64 bytes) {
  return (Pointer*)((char*)base + bytes);
}

// The links within a family are a dense symmetric matrix, which needs a third of the loads. Its
// k-th child, with orbital r, has r - k electrons below r; the weights hold the sign (-1)^r.
template <int Size>
void apply_families(const Panels<double> panels, const Child* child, const Child* end) {
  for (; child < end; child += Size) {
    Reals y[Size];
#pragma GCC unroll 4
    for (int d = 0; d < family_depth; ++d) {
      Reals x[Size];
#pragma GCC unroll 16
      for (int k = 0; k < Size; ++k) {
        x[k] = in_register(*plus_bytes(panels.x + d, family_depth * child[k].string));
        const Reals* row = plus_bytes(panels.v + d, child[k].row);
        const Reals own = *plus_bytes(row, child[k].column);
        y[k] = d ? y[k] + own * x[k] : own * x[k];
#pragma GCC unroll 16
        for (int l = 0; l < k; ++l) {
          const Reals v = in_register(*plus_bytes(row, child[l].column));
          y[k] = (k + l) & 1 ? y[k] - v * x[l] : y[k] + v * x[l];
          y[l] = (k + l) & 1 ? y[l] - v * x[k] : y[l] + v * x[k];
        }
      }
    }
#pragma GCC unroll 16
    for (int k = 0; k < Size; ++k) *plus_bytes(panels.y, child[k].string) += y[k];
  }
}

template <size_t... I>
constexpr auto family_kernels(std::index_sequence<I...>) {
  return std::array{&apply_families<I + 1>...};
}
template <class T, size_t... I>
constexpr auto link_kernels(std::index_sequence<I...>) {
  return std::array{&apply_links<T, I + 1>...};
}

template <class T>
class CrossTerm {
  static constexpr int L = lane_count<T>;

 public:
  CrossTerm(const ProductBlock<T>& block, const std::vector<Child>& children,
            const SourceRows<T>& c, T* out)
      : block_(block),
        c_(c),
        out_(out),
        children_(children),
        x_((children.empty() ? link_depth : family_depth) * block.most_columns()),
        v_(link_depth * block.beta.pair_start[block.slots]),
        y_(block.most_columns()) {}

  void write(RowRange piece) {
    const BlockLayout& layout = block_.layout;
    rows_ = block_.schedule + piece.begin;
    count_ = int(piece.end - piece.begin);
    OutputRow<T> out[L];
    width_ = 0;
    for (int l = 0; l < count_; ++l) {
      out[l] = {out_ + layout.offset[rows_[l]], layout.width(rows_[l])};
      width_ = std::max(width_, out[l].width);
    }
    std::fill_n(y_.data(), layout.columns[rows_[0]], Lanes<T>{});
    for (int slot = 0; slot < block_.slots; ++slot) add_slot(slot);
    lanes_to_rows<false>(y_.data(), 1, out, count_);
  }

 private:
  void add_slot(int slot) {
    const StringLinks& beta = block_.beta;
    const i64* start = beta.link_start + slot * beta.strings + block_.layout.first[rows_[0]];
    if (start[0] == start[width_]) return;
    int terms = 0;
    for (int l = 0; l < count_; ++l)
      terms = std::max(terms, term_count(block_.alpha, slot, rows_[l]));
    const Panels<T> panels{x_.data(), v_.data(), y_.data()};
    if constexpr (std::is_same_v<T, double>)
      if (!children_.empty()) return add_families(panels, terms);
    static constexpr auto kernels = link_kernels<T>(std::make_index_sequence<link_depth>());
    for (int term = 0; term < terms; term += link_depth) {
      const int depth = std::min(link_depth, terms - term);
      i64 source = 0;
      for (int d = 0; d < depth; ++d) source = load_term(slot, term + d, d, depth);
      kernels[depth - 1](panels, {beta.links, start, width_, block_.layout.first[source]});
    }
  }

  void add_families(const Panels<double>& panels, int terms) {
    static constexpr auto kernels = family_kernels(std::make_index_sequence<largest_family>());
    Families wanted = block_.families;
    const auto lowest_child = [&](i64 family) {
      const i32* children = wanted.children + wanted.size * family;
      return *std::min_element(children, children + wanted.size);
    };
    while (lowest_child(wanted.count - 1) >= width_) --wanted.count;
    for (int term = 0; term < terms; term += family_depth) {
      for (int d = 0; d < family_depth; ++d) load_term(0, term + d, d, family_depth);
      Reals* v = v_.data();
      for (int r = 0; r < block_.norb; ++r)
        for (int s = 0; s <= r; ++s)
          for (int d = 0; d < family_depth; ++d, ++v)
            if ((r + s) & 1) *v = -*v;
      kernels[wanted.size - 1](panels, children_.data(),
                               children_.data() + wanted.count * wanted.size);
    }
  }

  // Fills place `d` of x and v, and returns a row that was read. A lane without this term reads
  // another lane's row, with weights of zero.
  i64 load_term(int slot, int term, int d, int depth) {
    const StringLinks& alpha = block_.alpha;
    Term terms[L] = {};
    i64 source = rows_[0];
    for (int l = 0; l < count_; ++l) {
      terms[l] = term_at(alpha, slot, rows_[l], term);
      if (terms[l].count) source = terms[l].source();
    }
    load_weights(terms, slot, v_.data() + d, depth);
    SplitRow<T> rows[L];
    for (int l = 0; l < L; ++l) rows[l] = c_[terms[l].count ? terms[l].source() : source];
    rows_to_lanes(rows, block_.layout.columns[source], x_.data() + d, depth);
    return source;
  }

  // MixedTable::weight of every lane's term, for each beta pair of the slot.
  void load_weights(const Term* terms, int slot, Lanes<T>* v, int depth) const {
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
        v[depth * k] = link ? v[depth * k] + weights : weights;
      }
    }
  }

  const ProductBlock<T>& block_;
  const SourceRows<T>& c_;
  T* out_;
  const std::vector<Child>& children_;
  LaneBuffer<T> x_, v_, y_;
  const i32* rows_ = nullptr;
  int count_ = 0;
  i64 width_ = 0;
};

}  // namespace

template <class T>
void write_cross_term(Job& job, const ProductBlock<T>& block, const SourceRows<T>& c, T* out) {
  const std::vector<RowRange> pieces = block.pieces(lane_count<T>);
  const bool by_family = std::is_same_v<T, double> && block.families.size <= largest_family;
  const std::vector<Child> children =
      by_family ? children_of(block.families) : std::vector<Child>();
  job.run_workers((i64)pieces.size(), [&] {
    return
        [&, term = CrossTerm<T>(block, children, c, out)](i64 i) mutable { term.write(pieces[i]); };
  });
}

template void write_cross_term(Job&, const ProductBlock<double>&, const SourceRows<double>&,
                               double*);
template void write_cross_term(Job&, const ProductBlock<Complex>&, const SourceRows<Complex>&,
                               Complex*);

}  // namespace gpuci

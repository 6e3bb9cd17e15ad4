// This file computes the alpha-beta term of sigma for a full set of beta strings and dense real
// integrals with (pq|rs) = (pq|sr). product_panel.h describes the method, and product_block.h
// defines families.
#include "product_panel.h"

namespace gpuci {
namespace {

constexpr int L = lane_count<double>;
constexpr int depth = 3;  // One loop over the families applies this many alpha terms.
constexpr int largest_family = 12;

// x[string][depth] holds the transposed rows of C, v[pair][depth] their weights, and y[string] the
// rows of sigma.
struct Operands {
  Reals *x, *v, *y;
};

// One string of a family is given by offsets in bytes: that of its element of y, and those of its
// orbital's row and column in the packed triangle of weights.
struct Child {
  i64 string;
  u32 row, column;
};

std::vector<Child> children_of(const FullFamilies& families) {
  constexpr u32 stride = depth * vector_bytes;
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

// The single excitations within a family form a dense symmetric matrix, and applying it as such
// needs a third of the loads. The k-th child, which adds orbital r, has r - k electrons below r.
// The weights already hold the sign (-1)^r, so only (-1)^k is applied here.
template <int Size>
void apply_families(const Operands operands, const Child* child, const Child* end) {
  for (; child < end; child += Size) {
    Reals y[Size];
#pragma GCC unroll 4
    for (int d = 0; d < depth; ++d) {
      Reals x[Size];
#pragma GCC unroll 16
      for (int k = 0; k < Size; ++k) {
        x[k] = in_register(*plus_bytes(operands.x + d, depth * child[k].string));
        const Reals* row = plus_bytes(operands.v + d, child[k].row);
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
    for (int k = 0; k < Size; ++k) *plus_bytes(operands.y, child[k].string) += y[k];
  }
}

template <size_t... I>
constexpr auto family_kernels(std::index_sequence<I...>) {
  return std::array{&apply_families<I + 1>...};
}

// The columns of sigma below a given width need only the first `families` families, whose strings
// all lie below `reach`.
struct Prefix {
  i64 families = 0, reach = 0;
};

std::vector<Prefix> prefixes_of(const FullFamilies& families, i64 strings) {
  std::vector<Prefix> by_width(strings + 1);
  for (i64 width = 1; width <= strings; ++width) {
    Prefix& prefix = by_width[width] = by_width[width - 1];
    for (; prefix.families < families.count; ++prefix.families) {
      const i32* children = families.children + families.size * prefix.families;
      const auto [lowest, highest] = std::minmax_element(children, children + families.size);
      if (*lowest >= width) break;
      prefix.reach = std::max<i64>(prefix.reach, *highest + 1);
    }
  }
  return by_width;
}

// Loads one alpha term of the panel: its rows of C go to place.x, and its weights to place.v.
void load_term(const Panel<double>& panel, int term, const SourceRows<double>& c, i64 reach,
               const Operands place) {
  const std::array<i64, L> sources = panel.load_term(0, term, place.v, depth);
  SplitRow<double> rows[L];
  for (int l = 0; l < L; ++l) rows[l] = c[sources[l]];
  for (i64 j = 0; j < reach; j += link_tile)
    rows_to_lanes(rows, j, std::min(j + link_tile, reach), place.x + depth * j, depth);
}

void sign_weights(Reals* v, int norb) {
  for (int r = 0; r < norb; ++r)
    for (int s = 0; s <= r; ++s)
      for (int d = 0; d < depth; ++d, ++v)
        if ((r + s) & 1) *v = -*v;
}

}  // namespace

bool add_cross_term_by_families(Job& job, const ProductBlock<double>& block,
                                const SourceRows<double>& c, double* out) {
  static constexpr auto kernels = family_kernels(std::make_index_sequence<largest_family>());
  const FullFamilies& families = block.families;
  if (!families.count || families.size > largest_family || c.left > 0 ||
      c.right < block.beta.strings)
    return false;
  const i64 strings = block.beta.strings;
  const int norb = int(families.size + block.beta.electrons - 1);
  const std::vector<Child> children = children_of(families);
  const std::vector<Prefix> prefixes = prefixes_of(families, strings);
  const std::vector<Span<i32>> pieces = block.pieces(L);
  run_tasks(job, (i64)pieces.size(), block.is_small(), [&] {
    return [&, x = LaneBuffer<double>(depth * strings), y = LaneBuffer<double>(strings),
            v = LaneBuffer<double>(depth * block.mixed.pairs)](i64 task) {
      const Panel<double> panel(block, pieces[task]);
      const Prefix prefix = prefixes[panel.width()];
      std::fill_n(y.data(), prefix.reach, Reals{});
      for (int term = 0, terms = panel.terms(0); term < terms; term += depth) {
        for (int d = 0; d < depth; ++d)
          load_term(panel, term + d, c, prefix.reach, {x.data() + d, v.data() + d, nullptr});
        sign_weights(v.data(), norb);
        kernels[families.size - 1]({x.data(), v.data(), y.data()}, children.data(),
                                   children.data() + prefix.families * families.size);
      }
      panel.add(y.data(), out);
    };
  });
  return true;
}

}  // namespace gpuci

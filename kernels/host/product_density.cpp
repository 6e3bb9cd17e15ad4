// This file computes the alpha-beta two-particle density matrix between two product spaces. For one
// alpha pair pq, each single excitation picks a row of the bra's C and a row of the ket's. Those
// rows are transposed into SIMD lanes, which gives two panels. Each beta family, the set of strings
// that contain one (N-1)-electron string, then adds a small outer product of the two panels.
#include <algorithm>

#include "bindings.h"
#include "links.h"
#include "parallel.h"
#include "product_lanes.h"

namespace gpuci {
namespace {

constexpr int lanes = lane_count<double>;
// A strip is one beta string's part of a panel: `depth` SIMD vectors, which update a sum together.
constexpr int depth = lanes == 8 ? 4 : 3;
constexpr int held = depth;  // This many strips fit in the registers.
using Vector = double __attribute__((vector_size(vector_bytes)));

struct Strip {
  Vector part[depth];
};

// This is a gpuci.backends.density.Families. A link's index is the orbital that is annihilated.
struct Families {
  const i64* start;
  const Link* members;
};

struct Problem {
  const double *left, *right;
  i64 left_width, right_width, families;
  int norb;
  const i64* pair_start;
  const Link *pair_bras, *pair_kets;
  Families bras, kets;
};

class PairDensity {
 public:
  explicit PairDensity(const Problem& problem)
      : p_(problem), left_(p_.left_width), right_(p_.right_width), sums_(p_.norb * p_.norb) {}

  void write(Job& job, i64 pair, double* out) {
    const i64 begin = p_.pair_start[pair], end = p_.pair_start[pair + 1];
    if (begin == end) return;
    std::fill(sums_.begin(), sums_.end(), Vector{});
    for (i64 first = begin; first < end; first += depth * lanes) {
      job.check();
      const int count = (int)std::min<i64>(depth * lanes, end - first);
      gather(p_.left, p_.pair_bras + first, count, left_);
      gather(p_.right, p_.pair_kets + first, count, right_);
      for (i64 family = 0; family < p_.families; ++family) add_family(family);
    }
    for (size_t rs = 0; rs < sums_.size(); ++rs)
      for (int lane = 0; lane < lanes; ++lane) out[rs] += sums_[rs][lane];
  }

 private:
  // Each lane takes one row of `matrix`, times its link's sign. The lanes beyond `count` are zero.
  static void gather(const double* matrix, const Link* rows, int count, std::vector<Strip>& panel) {
    const i64 width = (i64)panel.size();
    for (int part = 0; part < depth; ++part) {
      const double* from[lanes];
      Reals sign, square[lanes];
      for (int lane = 0; lane < lanes; ++lane) {
        const int i = part * lanes + lane;
        from[lane] = matrix + link_target(rows[std::min(i, count - 1)]) * width;
        sign[lane] = i < count ? with_parity(1.0, link_parity(rows[i])) : 0;
      }
      i64 column = 0;
      for (; column + lanes <= width; column += lanes) {
        for (int i = 0; i < lanes; ++i) square[i] = load_lanes(from[i] + column);
        transpose<double>(square);
        for (int i = 0; i < lanes; ++i) panel[column + i].part[part] = square[i] * sign;
      }
      for (; column < width; ++column)
        for (int i = 0; i < lanes; ++i) panel[column].part[part][i] = from[i][column] * sign[i];
    }
  }

  GPUCI_INLINE static Strip signed_strip(const Strip* panel, Link member) {
    Strip strip;
    const double sign = with_parity(1.0, link_parity(member));
    for (int k = 0; k < depth; ++k) strip.part[k] = panel[link_target(member)].part[k] * sign;
    return strip;
  }

  GPUCI_INLINE void add_family(i64 family) {
    const Link* bra = p_.bras.members + p_.bras.start[family];
    const Link* bra_end = p_.bras.members + p_.bras.start[family + 1];
    for (i64 j = p_.kets.start[family], end = p_.kets.start[family + 1]; j < end; j += held)
      add_block<held>(bra, bra_end, p_.kets.members + j, end - j);
  }

  // Keeps the strips of up to Count ket strings in registers during the loop over the bra strings.
  template <int Count>
  GPUCI_INLINE void add_block(const Link* bra, const Link* bra_end, const Link* kets, i64 count) {
    if constexpr (Count > 1)
      if (count < Count) return add_block<Count - 1>(bra, bra_end, kets, count);
    Strip y[Count];
    Vector* sums[Count];
#pragma GCC unroll 8
    for (int j = 0; j < Count; ++j) {
      y[j] = signed_strip(right_.data(), kets[j]);
      sums[j] = sums_.data() + link_index(kets[j]);
    }
    for (; bra < bra_end; ++bra) {
      const Strip x = signed_strip(left_.data(), *bra);
      const i64 row = link_index(*bra) * p_.norb;
#pragma GCC unroll 8
      for (int j = 0; j < Count; ++j) {
        Vector sum = sums[j][row];
        for (int k = 0; k < depth; ++k) sum += x.part[k] * y[j].part[k];
        sums[j][row] = sum;
      }
    }
  }

  const Problem p_;
  std::vector<Strip> left_, right_;
  std::vector<Vector> sums_;
};

// Adds the alpha-beta density to `mixed`. `plan` is a gpuci.backends.native.density.MixedPlan.
void add_mixed_density(nb::handle plan, InputArray left, InputArray right, OutputArray mixed,
                       nb::handle progress) {
  const auto starts = [](nb::handle owner, const char* name, i64 lists) {
    return elements<i64>(array_of(owner, name), lists + 1);
  };
  const auto links = [](nb::handle owner, const char* name, i64 size) {
    return elements<u64>(array_of(owner, name), size);
  };
  const int norb = (int)mixed.shape(0);
  const i64 pairs = norb * norb, count = nb::cast<i64>(plan.attr("bras").attr("count"));
  const auto families = [&](nb::object side) {
    const i64* start = starts(side, "start", count);
    return Families{start, links(side, "members", start[count])};
  };
  const i64* pair_start = starts(plan, "pair_start", pairs);
  const Problem problem{elements<double>(left, left.size()),
                        elements<double>(right, right.size()),
                        (i64)left.shape(1),
                        (i64)right.shape(1),
                        count,
                        norb,
                        pair_start,
                        links(plan, "pair_bras", pair_start[pairs]),
                        links(plan, "pair_kets", pair_start[pairs]),
                        families(plan.attr("bras")),
                        families(plan.attr("kets"))};
  double* out = elements<double>(mixed, pairs * pairs);
  Job job(progress);
  job.run_workers(pairs, [&] {
    return [&, density = PairDensity(problem)](i64 pair) mutable {
      density.write(job, pair, out + pair * pairs);
    };
  });
}

const Bindings bindings([](nb::module_& module) {
  module.def("add_mixed_density", &add_mixed_density);
});

}  // namespace
}  // namespace gpuci

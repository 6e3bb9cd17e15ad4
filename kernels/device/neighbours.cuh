// The kets that one bra can reach: the one traversal behind every sparse operation on lists.
//
// A clique is the kets that share a parent. Two determinants are a single or a double excitation
// apart exactly if they share a parent with one or two electrons fewer, and then they share only
// one such. So a warp finds its row by reading the cliques of the row's parents, with no search.
#pragma once
#include "removals.cuh"

namespace gpuci {

constexpr i32 no_clique = -1;

struct Clique {
  i64 start;
  int size;
};

struct Neighbours {
  Removals bras;
  const i32* cliques;  // [row][way]
  const i64* starts;   // Where each clique begins in `members`, and where the last one ends.
  const u64* members;  // Links: Removals::removed, with the ket's column as the target.
  const i32* twins;    // The column of each bra's own determinant, or -1; null for one list.

  GPUCI_INLINE i32 twin(i64 row) const { return twins ? twins[row] : (i32)row; }

  GPUCI_INLINE Clique clique(i64 row, int way) const {
    const i32 id = cliques[row * bras.way_count + way];
    if (id == no_clique) return {0, 0};
    return {starts[id], (int)(starts[id + 1] - starts[id])};
  }

  // Calls visit(inside, removed from the bra, removed from the ket, parity, column) for the members
  // of the row's cliques. Each lane looks up one clique; their members are then dealt out as one
  // sequence, so lanes stay busy however uneven the cliques are, and neighbours read adjacent
  // words.
  template <class Visit>
  GPUCI_INLINE void for_each_member(i64 row, int first_way, int end_way, Visit visit) const {
    for (; first_way < end_way; first_way += warp_size) {
      const int way = first_way + lane();
      const Clique own = way < end_way ? clique(row, way) : Clique{0, 0};
      const Link removed = own.size ? bras.removed(row, way) : 0;
      const int end = warp_running_sum(own.size);
      const int total = __shfl_sync(all_lanes, end, warp_size - 1);
      const i64 origin = own.start - (end - own.size);
      for (int position = lane(); position - lane() < total; position += warp_size) {
        const int holder = lane_holding(position, end);
        const i64 place = __shfl_sync(all_lanes, origin, holder) + position;
        const Link bra = __shfl_sync(all_lanes, removed, holder);
        const bool inside = position < total;
        const Link ket = inside ? members[place] : 0;
        visit(inside, link_index(bra), link_index(ket), link_parity(bra ^ ket), link_target(ket));
      }
    }
  }
};

GPUCI_INLINE int orbital_of(u32 spin_orbital) { return (int)(spin_orbital % beta_flag); }
GPUCI_INLINE int spin_of(u32 spin_orbital) { return (int)(spin_orbital / beta_flag); }

// In both traversals a whole warp has the same row, and all its lanes call `visit` together, always
// in the same order. A lane whose `found` is false must ignore the other arguments.

// visit(found, column, spin, Single)
template <class Visit>
GPUCI_INLINE void for_each_single(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool inside, u32 bra, u32 ket, int parity, i32 column) {
    const u32 p = low_half(bra), q = low_half(ket);
    visit(inside && p != q, column, spin_of(p), Single{orbital_of(p), orbital_of(q), parity});
  };
  index.for_each_member(row, index.bras.double_ways, index.bras.way_count, member);
}

// visit(found, column, spin of p and q, spin of r and s, Double). If the spins differ, alpha is
// first.
template <class Visit>
GPUCI_INLINE void for_each_double(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool inside, u32 bra, u32 ket, int parity, i32 column) {
    const u32 p = low_half(bra), r = high_half(bra), q = low_half(ket), s = high_half(ket);
    // Kets that are less than a double excitation away share this parent too.
    const bool found = inside && p != q && r != s && p != s && r != q;
    visit(found, column, spin_of(p), spin_of(r),
          Double{orbital_of(p), orbital_of(q), orbital_of(r), orbital_of(s), parity});
  };
  index.for_each_member(row, 0, index.bras.double_ways, member);
}

}  // namespace gpuci

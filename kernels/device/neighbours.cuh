// The kets that one bra can reach: the one traversal behind every sparse operation on lists.
//
// A clique is the kets that share a parent. Two determinants are a single or a double excitation
// apart exactly if they share a parent with one or two electrons fewer, and then they share only
// one such. So a warp finds its row by reading the cliques of the row's parents, with no search.
#pragma once
#include "removals.cuh"

namespace gpuci {

constexpr i32 no_clique = -1;

// From a ket to a bra with the same parent, in spin-orbitals: p+ r+ s q, or p+ q if r is p.
struct Excitation {
  u32 p, q, r, s;
  int parity;

  GPUCI_INLINE Excitation(Link bra, Link ket)
      : p(low_half(link_index(bra))),
        q(low_half(link_index(ket))),
        r(high_half(link_index(bra))),
        s(high_half(link_index(ket))),
        parity(link_parity(bra ^ ket)) {}

  // False for determinants that are closer than this parent makes them seem.
  GPUCI_INLINE bool is_proper() const { return p != q && r != s && p != s && r != q; }
  GPUCI_INLINE bool is_single() const { return p == r; }
  // Of p and q, and of r and s. If they differ, alpha is first.
  GPUCI_INLINE int first_spin() const { return spin_of(p); }
  GPUCI_INLINE int second_spin() const { return spin_of(r); }
  GPUCI_INLINE Single as_single() const { return {orbital_of(p), orbital_of(q), parity}; }
  GPUCI_INLINE Double as_double() const {
    return {orbital_of(p), orbital_of(q), orbital_of(r), orbital_of(s), parity};
  }
};

struct Clique {
  i64 start;
  int size;
};

struct Neighbours {
  Removals bras;
  const i32* cliques;  // [row][way]
  const i64* starts;   // Where each clique begins in `members`, and where the last one ends.
  const u64* members;  // Links: Removals::removed, with the ket's column as the target.
  // The column of each bra's own determinant, or -1. It is null if bra and ket are one list.
  GPUCI_NULLABLE const i32* twins;

  GPUCI_INLINE i32 twin(i64 row) const { return twins ? twins[row] : (i32)row; }

  GPUCI_INLINE Clique clique(i64 row, int way) const {
    const i32 id = cliques[row * bras.way_count + way];
    if (id == no_clique) return {0, 0};
    return {starts[id], (int)(starts[id + 1] - starts[id])};
  }

  // Calls visit(found, column, Excitation) for the members of the row's cliques. Each lane looks up
  // one clique; their members are then dealt out as one sequence, so lanes stay busy however uneven
  // the cliques are, and adjacent lanes read adjacent words.
  template <class Visit>
  GPUCI_INLINE void for_each_member(i64 row, int first_way, int end_way, Visit visit) const {
    // Within one list, a row is in each of its cliques. Members ascend, so it is easy to step over.
    const bool passes_self = !twins;
    for (; first_way < end_way; first_way += warp_size) {
      const int way = first_way + lane();
      Clique own = way < end_way ? clique(row, way) : Clique{0, 0};
      own.size -= own.size && passes_self;
      const Link removed = own.size ? bras.removed(row, way) : 0;
      const int end = warp_running_sum(own.size);
      const int total = __shfl_sync(all_lanes, end, warp_size - 1);
      const i64 origin = own.start - (end - own.size);
      for (int position = lane(); position - lane() < total; position += warp_size) {
        const int holder = lane_holding(position, end);
        const i64 place = __shfl_sync(all_lanes, origin, holder) + position;
        const Link bra = __shfl_sync(all_lanes, removed, holder);
        const bool inside = position < total;
        Link ket = inside ? members[place] : 0;
        if (inside && passes_self && link_target(ket) >= row) ket = members[place + 1];
        const Excitation e(bra, ket);
        visit(inside && e.is_proper(), link_target(ket), e);
      }
    }
  }
};

// In each traversal a whole warp has the same row, and all its lanes call `visit` together, always
// in the same order. A lane whose `found` is false must ignore the other arguments.

// visit(found, column, Excitation) for singles and doubles. One pass over both fills more lanes.
template <class Visit>
GPUCI_INLINE void for_each_excitation(const Neighbours& index, i64 row, Visit visit) {
  index.for_each_member(row, 0, index.bras.way_count, visit);
}

// visit(found, column, spin, Single)
template <class Visit>
GPUCI_INLINE void for_each_single(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool found, i32 column, Excitation e) {
    visit(found, column, e.first_spin(), e.as_single());
  };
  index.for_each_member(row, index.bras.double_ways, index.bras.way_count, member);
}

// visit(found, column, first spin, second spin, Double)
template <class Visit>
GPUCI_INLINE void for_each_double(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool found, i32 column, Excitation e) {
    visit(found, column, e.first_spin(), e.second_spin(), e.as_double());
  };
  index.for_each_member(row, 0, index.bras.double_ways, member);
}

}  // namespace gpuci

// The neighbours of a bra are the kets within a double excitation of it. Every sparse operation on
// lists finds them with this file. A row is a bra, and a column is a ket.
//
// A clique is the set of kets that share a parent (removals.cuh). Two determinants differ by a
// single excitation if they share an (N-1)-electron parent. Otherwise, they differ by a double if
// they share an (N-2)-electron parent. In either case that parent is unique. So a warp finds the
// neighbours of a bra by reading the cliques of its parents, with no search.
#pragma once
#include "removals.cuh"

namespace gpuci {

constexpr i32 no_clique = -1;

// This is the excitation from a ket to a bra with the same parent, in spin-orbitals. It is
// p+ r+ s q, or p+ q if r equals p.
struct Excitation {
  u32 p, q, r, s;
  int parity;

  GPUCI_INLINE Excitation(Link bra, Link ket)
      : p(low_half(link_index(bra))),
        q(low_half(link_index(ket))),
        r(high_half(link_index(bra))),
        s(high_half(link_index(ket))),
        parity(link_parity(bra ^ ket)) {}

  // This is false if the excitation level is lower than the number of electrons that were removed.
  GPUCI_INLINE bool is_proper() const { return p != q && r != s && p != s && r != q; }
  GPUCI_INLINE bool is_single() const { return p == r; }
  // These are the spin of p and q, and the spin of r and s. If they differ, the first is alpha.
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
  // [row][way] is the clique of the parent that this way of removing electrons leaves of the bra.
  const i32* cliques;
  // This says where each clique begins in `members`, and where the last one ends.
  const i64* starts;
  // Each member is a link from Removals::removed, with the ket's column as the target.
  const u64* members;
  // The twin of a bra is the column of the ket that equals it, or -1. The array is null if bra and
  // ket are one list.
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
    // Within one list, a bra is a member of each of its own cliques. Members are in ascending
    // order, so it is easy to skip.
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

// Calls visit(found, column, Excitation) for the single and double excitations. One pass over both
// keeps more lanes busy.
template <class Visit>
GPUCI_INLINE void for_each_excitation(const Neighbours& index, i64 row, Visit visit) {
  index.for_each_member(row, 0, index.bras.way_count, visit);
}

// Calls visit(found, column, spin, Single) for the single excitations.
template <class Visit>
GPUCI_INLINE void for_each_single(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool found, i32 column, Excitation e) {
    visit(found, column, e.first_spin(), e.as_single());
  };
  index.for_each_member(row, index.bras.double_ways, index.bras.way_count, member);
}

// Calls visit(found, column, first spin, second spin, Double) for the double excitations.
template <class Visit>
GPUCI_INLINE void for_each_double(const Neighbours& index, i64 row, Visit visit) {
  const auto member = [&](bool found, i32 column, Excitation e) {
    visit(found, column, e.first_spin(), e.second_spin(), e.as_double());
  };
  index.for_each_member(row, 0, index.bras.double_ways, member);
}

}  // namespace gpuci

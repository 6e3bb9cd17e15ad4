// A link is one entry of a single-excitation list (Knowles and Handy, Chem. Phys. Lett. 111, 315
// (1984)). It packs a target string, an index into the integrals and a sign into one word.
#ifndef GPUCI_LINKS_H
#define GPUCI_LINKS_H
#include "slater.h"

namespace gpuci {

// Bits 0-30 hold the target, 31-62 the index and 63 the sign. For <bra| p+ q |ket>, the target is
// the ket string and the index is the orbital pair pq. Adding an alpha and a beta link as integers
// adds their indices and multiplies their signs, which gives an opposite-spin double excitation.
using Link = u64;

constexpr int link_index_shift = 31;
constexpr Link link_target_mask = (1ull << link_index_shift) - 1;

GPUCI_INLINE Link make_link(i32 target, u32 index, int parity) {
  return (u64)target | (u64)index << link_index_shift | (u64)parity << 63;
}
GPUCI_INLINE i32 link_target(Link link) { return (i32)(link & link_target_mask); }
GPUCI_INLINE u32 link_index(Link link) { return (u32)(link >> link_index_shift); }
GPUCI_INLINE int link_parity(Link link) { return (int)(link >> 63); }

// For an alpha link a and a beta link b, alpha_part(a) + beta_part(b) + column is a link whose
// target is that column of the matrix and whose index locates (pq|rs) in Tables::mixed.
GPUCI_INLINE Link alpha_part(Link link, int pairs) {
  return make_link(0, link_index(link) * (u32)pairs, link_parity(link));
}
GPUCI_INLINE Link beta_part(Link link) { return link & ~link_target_mask; }

// Returns the matrix element of an opposite-spin double excitation, given as such a sum of links.
template <class T>
GPUCI_INLINE T linked_element(const Tables<T>& t, Link both) {
  return with_parity(t.mixed[link_index(both)], link_parity(both));
}

}  // namespace gpuci
#endif

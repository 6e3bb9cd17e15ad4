// A parent of a determinant is what is left when one or two of its electrons are removed. Each
// choice of the electrons to remove is called a way.
#pragma once
#include "../links.h"
#include "warp.cuh"

namespace gpuci {

// A spin-orbital is numbered as its orbital, plus this flag for beta spin.
constexpr u32 beta_flag = 1 << 15;
GPUCI_INLINE int orbital_of(u32 spin_orbital) { return (int)(spin_orbital % beta_flag); }
GPUCI_INLINE int spin_of(u32 spin_orbital) { return (int)(spin_orbital / beta_flag); }

// These unpack two 16-bit numbers from 32 bits.
GPUCI_INLINE u32 low_half(u32 both) { return both & 0xffff; }
GPUCI_INLINE u32 high_half(u32 both) { return both >> 16; }

struct Removals {
  const u16* occupied;  // [determinant][electron] is a spin-orbital, in ascending order.
  // Each way packs the numbers of two electrons, with the lower in the low half. The first
  // `double_ways` remove two electrons; the others remove one, and name it twice.
  const u32* ways;
  int electrons;
  int double_ways;
  int way_count;

  // Returns a link whose index packs the removed spin-orbitals, with the sign of annihilating them.
  GPUCI_INLINE Link removed(i64 det, int way) const {
    const u32 first = low_half(ways[way]), second = high_half(ways[way]);
    const u16* own = occupied + det * electrons;
    const u32 passed = way < double_ways ? first + second : first;
    return make_link(0, own[first] | (u32)own[second] << 16, passed & 1);
  }
};

}  // namespace gpuci

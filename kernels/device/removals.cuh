// The parents of a determinant: what is left when one or two of its electrons are removed.
#pragma once
#include "../links.h"
#include "warp.cuh"

namespace gpuci {

// A spin-orbital is an orbital, plus this for beta spin.
constexpr u32 beta_flag = 1 << 15;
GPUCI_INLINE int orbital_of(u32 spin_orbital) { return (int)(spin_orbital % beta_flag); }
GPUCI_INLINE int spin_of(u32 spin_orbital) { return (int)(spin_orbital / beta_flag); }

// Two 16-bit numbers in a word.
GPUCI_INLINE u32 low_half(u32 both) { return both & 0xffff; }
GPUCI_INLINE u32 high_half(u32 both) { return both >> 16; }

struct Removals {
  const u16* occupied;  // [determinant][electron]: spin-orbitals, ascending.
  // The two electrons that each way removes, the earlier in the low half. The first `double_ways`
  // remove two; the others name one electron twice.
  const u32* ways;
  int electrons;
  int double_ways;
  int way_count;

  // The removed spin-orbitals as a link's index, and the parity of taking them out.
  GPUCI_INLINE Link removed(i64 det, int way) const {
    const u32 first = low_half(ways[way]), second = high_half(ways[way]);
    const u16* own = occupied + det * electrons;
    const u32 passed = way < double_ways ? first + second : first;
    return make_link(0, own[first] | (u32)own[second] << 16, passed & 1);
  }
};

}  // namespace gpuci

// A table of single excitations has an entry for each string and orbital pair.
#pragma once
#include "warp.cuh"

namespace gpuci {

// An entry is the string that the pair connects to, with the sign in the top bit, or `no_string`.
struct Excited {
  static constexpr u32 no_string = 0x7fffffff;
  u32 bits;

  GPUCI_INLINE u32 string() const { return bits & no_string; }
  GPUCI_INLINE int parity() const { return bits >> 31; }
};

}  // namespace gpuci

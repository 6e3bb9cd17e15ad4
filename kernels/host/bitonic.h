// This is a bitonic sorting network over SIMD registers. It never branches on the keys, which makes
// it the fastest way to sort a few hundred of them.
#pragma once
#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "ragged.h"

namespace gpuci::bitonic {

#ifdef __AVX512F__
constexpr int lanes = 16;
#else
constexpr int lanes = 8;
#endif
// A block is this many keys, which are held in registers together.
constexpr int block = 4 * lanes;
using Keys = u32 __attribute__((vector_size(4 * lanes), may_alias));

// Lane i of the result is lane i ^ Flip of b if i has the bit Choice set, and otherwise that of a.
template <int Flip, int Choice, size_t... I>
GPUCI_INLINE Keys pick(Keys a, Keys b, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, ((I ^ Flip) + (I & Choice ? lanes : 0))...);
#else
  return __builtin_shuffle(a, b, Keys{((I ^ Flip) + (I & Choice ? lanes : 0))...});
#endif
}
template <int Flip, int Choice = 0>
GPUCI_INLINE Keys pick(Keys a, Keys b) {
  return pick<Flip, Choice>(a, b, std::make_index_sequence<lanes>());
}

GPUCI_INLINE void order(Keys& low, Keys& high) {
  const Keys a = low, b = high;
  low = a < b ? a : b, high = a < b ? b : a;
}

// Orders each lane of `low` with the mirror-image lane of `high`. This step turns two ascending
// sequences into bitonic ones.
GPUCI_INLINE void order_mirrored(Keys& low, Keys& high) {
  high = pick<lanes - 1>(high, high);
  order(low, high);
  high = pick<lanes - 1>(high, high);
}

// Orders lanes i and i ^ Flip, and then those that are Distance / 2, Distance / 4, ... 1 apart.
template <int Distance = lanes / 2, int Flip = Distance>
GPUCI_INLINE Keys merged(Keys a) {
  Keys b = pick<Flip>(a, a);
  order(a, b);
  a = pick<0, Distance>(a, b);
  if constexpr (Distance > 1) return merged<Distance / 2>(a);
  return a;
}

template <int Run = lanes>
GPUCI_INLINE Keys sorted(Keys a) {
  if constexpr (Run > 2) a = sorted<Run / 2>(a);
  return merged<Run / 2, Run - 1>(a);
}

// Sorts and stores a block of two bitonic halves, of which the first holds the smaller keys.
GPUCI_INLINE void store_merged(Keys a, Keys b, Keys c, Keys d, Keys* to) {
  order(a, b), order(c, d);
  to[0] = merged(a), to[1] = merged(b), to[2] = merged(c), to[3] = merged(d);
}

GPUCI_INLINE void sort_block(Keys* v) {
  Keys a = sorted(v[0]), b = sorted(v[1]), c = sorted(v[2]), d = sorted(v[3]);
  order_mirrored(a, b), order_mirrored(c, d);
  a = merged(a), b = merged(b), c = merged(c), d = merged(d);
  order_mirrored(a, d), order_mirrored(b, c);
  store_merged(a, b, c, d, v);
}

GPUCI_INLINE void merge_block(Keys* v) {
  Keys a = v[0], b = v[1], c = v[2], d = v[3];
  order(a, c), order(b, d);
  store_merged(a, b, c, d, v);
}

// Returns memory for `size` keys that suits `sort`: it is aligned, and has a block to spare.
inline u32* room_for_keys(std::vector<u32>& buffer, i64 size) {
  u32* first = room_for(buffer, size + block + lanes);
  return first + -(uintptr_t)first % sizeof(Keys) / sizeof(u32);
}

// The keys must lie in memory from `room_for_keys`. Their number need not be a power of two: every
// step moves the larger key up, so keys past the end act as infinite and their steps can be left
// out.
inline void sort(u32* keys, i64 size) {
  std::fill_n(keys + size, block, ~0u);
  Keys* v = reinterpret_cast<Keys*>(keys);
  const i64 count = (size + lanes - 1) / lanes;
  for (i64 i = 0; i < count; i += 4) sort_block(v + i);
  for (i64 run = 4; run < count; run *= 2) {
    for (i64 i = run; i < count; i = (i + 4) | run)
      for (int k = 0; k < 4; ++k) order_mirrored(v[(i + k) ^ (2 * run - 1)], v[i + k]);
    for (i64 distance = run / 2; distance >= 4; distance /= 2)
      for (i64 i = distance; i < count; i = (i + 4) | distance)
        for (int k = 0; k < 4; ++k) order(v[i + k - distance], v[i + k]);
    for (i64 i = 0; i < count; i += 4) merge_block(v + i);
  }
}

}  // namespace gpuci::bitonic

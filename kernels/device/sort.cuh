// A warp sorts one array of any length, with Batcher's bitonic network.
//
// Every comparison puts the smaller key first, so keys past the end can be treated as infinite.
// Stages within a chunk of 256 keys run in registers, and only those between chunks in memory.
#pragma once
#include "warp.cuh"

namespace gpuci {

template <int per_lane>
struct KeyChunk {
  static constexpr int size = per_lane * warp_size;
  i32 keys[per_lane];  // Key i is keys[i / 32] of lane i % 32.

  template <class I>
  GPUCI_INLINE KeyChunk(const I* from, u32 count) {
#pragma unroll
    for (int k = 0; k < per_lane; ++k)
      keys[k] = k * warp_size + lane() < count ? (i32)from[k * warp_size + lane()] : 0x7fffffff;
  }

  template <class I>
  GPUCI_INLINE void store(I* to, u32 count) const {
#pragma unroll
    for (int k = 0; k < per_lane; ++k)
      if (k * warp_size + lane() < count) to[k * warp_size + lane()] = keys[k];
  }

  GPUCI_INLINE void sort(u32 count) {
#pragma unroll
    for (int level = 0; 1 << level < size; ++level) {
      if (1u << level >= count) break;
      compare((2 << level) - 1, 1 << level);
      finish_merge(level);
    }
  }

  // Runs the stages that compare keys less than 2^level apart.
  GPUCI_INLINE void finish_merge(int level) {
#pragma unroll
    for (int bit = 7; bit >= 0; --bit)
      if (bit < level && 1 << bit < size) compare(1 << bit, 1 << bit);
  }

 private:
  // Orders each key i with key i ^ mask, whose highest bit is `top`.
  GPUCI_INLINE void compare(int mask, int top) {
    i32 others[per_lane];
#pragma unroll
    for (int k = 0; k < per_lane; ++k) {
      others[k] = keys[k ^ mask / warp_size];
      if (mask % warp_size) others[k] = __shfl_xor_sync(all_lanes, others[k], mask % warp_size);
    }
#pragma unroll
    for (int k = 0; k < per_lane; ++k)
      keys[k] = (k * warp_size | lane()) & top ? max(keys[k], others[k]) : min(keys[k], others[k]);
  }
};

template <int per_lane, class I>
GPUCI_INLINE void sort_chunk(const i32* keys, u32 count, I* sorted) {
  KeyChunk<per_lane> chunk(keys, count);
  chunk.sort(count);
  chunk.store(sorted, count);
}

// When this returns, every lane may read all of `sorted`.
template <class I>
GPUCI_INLINE void warp_sort(const i32* keys, u32 size, I* sorted) {
  using Chunk = KeyChunk<8>;
  for (u32 first = 0; first < size; first += Chunk::size) {
    const u32 count = size - first;
    if (count <= 2 * warp_size)
      sort_chunk<2>(keys + first, count, sorted + first);
    else if (count <= 4 * warp_size)
      sort_chunk<4>(keys + first, count, sorted + first);
    else
      sort_chunk<8>(keys + first, count, sorted + first);
  }
  __syncwarp();
  for (u32 run = Chunk::size; run < size; run *= 2) {
    for (u32 top = run, mask = 2 * run - 1; top >= Chunk::size; mask = top /= 2) {
      for (u32 pair = lane(), high; (high = (pair & -top) + pair + top) < size; pair += warp_size) {
        const I first = sorted[high ^ mask], second = sorted[high];
        if (second < first) sorted[high ^ mask] = second, sorted[high] = first;
      }
      __syncwarp();
    }
    for (u32 first = 0; first < size; first += Chunk::size) {
      Chunk chunk(sorted + first, size - first);
      chunk.finish_merge(8);
      chunk.store(sorted + first, size - first);
    }
    __syncwarp();
  }
}

}  // namespace gpuci

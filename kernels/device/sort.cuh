// A warp sorts one array of any length, with Batcher's bitonic network.
//
// Every comparison puts the smaller key first, so keys past the end can be treated as infinite.
// Stages within a chunk of 256 keys run in registers, and only those between chunks in memory.
#pragma once
#include "warp.cuh"

namespace gpuci {

struct KeyChunk {
  static constexpr int per_lane = 8, size = per_lane * warp_size;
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
      if (bit < level) compare(1 << bit, 1 << bit);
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

// When this returns, every lane may read all of `sorted`.
template <class I>
GPUCI_INLINE void warp_sort(const i32* keys, u32 size, I* sorted) {
  for (u32 first = 0; first < size; first += KeyChunk::size) {
    KeyChunk chunk(keys + first, size - first);
    chunk.sort(size - first);
    chunk.store(sorted + first, size - first);
  }
  __syncwarp();
  for (u32 run = KeyChunk::size; run < size; run *= 2) {
    for (u32 top = run, mask = 2 * run - 1; top >= KeyChunk::size; mask = top /= 2) {
      for (u32 pair = lane(), high; (high = (pair & -top) + pair + top) < size; pair += warp_size) {
        const I first = sorted[high ^ mask], second = sorted[high];
        if (second < first) sorted[high ^ mask] = second, sorted[high] = first;
      }
      __syncwarp();
    }
    for (u32 first = 0; first < size; first += KeyChunk::size) {
      KeyChunk chunk(sorted + first, size - first);
      chunk.finish_merge(8);
      chunk.store(sorted + first, size - first);
    }
    __syncwarp();
  }
}

}  // namespace gpuci

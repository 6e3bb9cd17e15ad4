// Lets g++ compile CUDA source as it is. Each thread is a fiber that runs until it must wait.
//
// Like NVRTC, this header brings in no system header, so a source may define int64_t itself.
#pragma once

#define __CUDACC__ 1
#define __CUDACC_RTC__ 1
#define __CUDA_ARCH__ 750
#define __global__
#define __device__
#define __host__
#define __constant__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
#define __builtin_assume(condition) ((condition) ? void() : simt::fail("an assumption is false"))
#define assert(condition) ((condition) ? void() : simt::fail("assertion failed: " #condition))
// Fibers share one system thread, so this gives one copy per block, gathered where it can be
// poisoned. Unlike `static`, it also combines with `extern`.
#define __shared__ thread_local

typedef __SIZE_TYPE__ size_t;
typedef __PTRDIFF_TYPE__ ptrdiff_t;

#include "intrinsics.h"

struct dim3 {
  unsigned x, y, z;
};
extern uint3 threadIdx, blockIdx;
extern dim3 blockDim, gridDim;
constexpr int warpSize = 32;

namespace simt {

using Word = unsigned long long;
enum Operation { SYNC, UP, DOWN, BUTTERFLY, INDEX, BALLOT, ANY, ALL, MATCH_ANY, MATCH_ALL };

// What the lanes of one warp-level call passed.
struct Exchange {
  unsigned present;
  Word values[32];

  unsigned lanes_with(Word value) const;
};

struct Tally {
  int threads, votes;
};

[[noreturn]] void fail(const char* format, ...);
const Exchange& exchange(Operation, unsigned mask, Word value);
Word shuffle(Operation, unsigned mask, Word value, int operand, int width);
Tally barrier(int line, bool vote);
unsigned lane();

template <class T>
Word to_word(T value) {
  static_assert(sizeof(T) <= 8 && !__is_class(T), "warp intrinsics take scalars");
  Word word = 0;
  __builtin_memcpy(&word, &value, sizeof(T));
  return word;
}

template <class T>
T from_word(Word word) {
  T value;
  __builtin_memcpy(&value, &word, sizeof(T));
  return value;
}

// A kernel, with the means to call it on the bytes of its arguments.
struct Kernel {
  void (*call)(char* const* arguments);
  size_t sizes[128];
};
extern const Kernel kernels[];

template <class T>
T argument(const char* bytes) {
  return *reinterpret_cast<const T*>(bytes);
}

template <size_t... k>
struct Indices {};

template <class... A, size_t... k>
void unpack(void (*function)(A...), char* const* arguments, Indices<k...>) {
  function(argument<A>(arguments[k])...);
}

template <auto function, class... A>
constexpr Kernel describe(void (*)(A...)) {
  using All = Indices<__integer_pack(sizeof...(A))...>;
  return {[](char* const* arguments) { unpack(function, arguments, All{}); }, {sizeof(A)...}};
}

}  // namespace simt

inline void __syncthreads(int line = __builtin_LINE()) { simt::barrier(line, false); }
inline int __syncthreads_count(int vote, int line = __builtin_LINE()) {
  return simt::barrier(line, vote).votes;
}
inline int __syncthreads_or(int vote, int line = __builtin_LINE()) {
  return simt::barrier(line, vote).votes > 0;
}
inline int __syncthreads_and(int vote, int line = __builtin_LINE()) {
  const simt::Tally tally = simt::barrier(line, vote);
  return tally.votes == tally.threads;
}
inline void __syncwarp(unsigned mask = ~0u) { simt::exchange(simt::SYNC, mask, 0); }

// Hardware promises no more than this, since lanes may run apart at any time.
inline unsigned __activemask() { return 1u << simt::lane(); }

#define SIMT_SHUFFLE(name, operation)                                                 \
  template <class T>                                                                  \
  auto name(unsigned mask, T value, int operand, int width = 32) {                    \
    return simt::from_word<decltype(+value)>(                                         \
        simt::shuffle(simt::operation, mask, simt::to_word(+value), operand, width)); \
  }
SIMT_SHUFFLE(__shfl_sync, INDEX)
SIMT_SHUFFLE(__shfl_up_sync, UP)
SIMT_SHUFFLE(__shfl_down_sync, DOWN)
SIMT_SHUFFLE(__shfl_xor_sync, BUTTERFLY)

inline unsigned __ballot_sync(unsigned mask, int vote) {
  return simt::exchange(simt::BALLOT, mask, vote != 0).lanes_with(1);
}
inline int __any_sync(unsigned mask, int vote) {
  return simt::exchange(simt::ANY, mask, vote != 0).lanes_with(1) != 0;
}
inline int __all_sync(unsigned mask, int vote) {
  return simt::exchange(simt::ALL, mask, vote != 0).lanes_with(0) == 0;
}
template <class T>
unsigned __match_any_sync(unsigned mask, T value) {
  const simt::Word word = simt::to_word(value);
  return simt::exchange(simt::MATCH_ANY, mask, word).lanes_with(word);
}
template <class T>
unsigned __match_all_sync(unsigned mask, T value, int* agreed) {
  const simt::Word word = simt::to_word(value);
  const simt::Exchange& all = simt::exchange(simt::MATCH_ALL, mask, word);
  *agreed = all.lanes_with(word) == all.present;
  return *agreed ? all.present : 0;
}

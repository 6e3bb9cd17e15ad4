// The vector types and one-thread functions of CUDA that the kernels and the tests use.
#pragma once

struct uint3 {
  unsigned x, y, z;
};
struct alignas(16) int4 {
  int x, y, z, w;
};

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline unsigned long long __brevll(unsigned long long x) {
  unsigned long long reversed = 0;
  for (int k = 0; k < 64; ++k, x >>= 1) reversed = reversed << 1 | (x & 1);
  return reversed;
}
inline unsigned __fns(unsigned mask, unsigned base, int offset) {
  if (offset == 0) return mask >> base & 1 ? base : ~0u;
  for (int left = __builtin_abs(offset); base < 32; offset > 0 ? ++base : --base)
    if (mask >> base & 1 && --left == 0) return base;
  return ~0u;
}
inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
  return (1ull * high << 32 | low) >> (shift & 31);
}
inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
  unsigned result = 0;
  for (int k = 0; k < 4; ++k, selector >>= 4)
    result |= ((1ull * high << 32 | low) >> 8 * (selector & 7) & 255) << 8 * k;
  return result;
}
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
  return (unsigned __int128)a * b >> 64;
}

inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline long long __double2ll_rn(double x) { return __builtin_llrint(x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }

template <class T>
T __ldg(const T* address) {
  return *address;
}

// No fiber is interrupted, so plain updates are atomic.
#define SIMT_ATOMIC(name, T, ...)      \
  inline T name(T* address, T value) { \
    const T old = *address;            \
    *address = __VA_ARGS__;            \
    return old;                        \
  }
#define SIMT_EXTREMA(T)                                \
  SIMT_ATOMIC(atomicMin, T, old < value ? old : value) \
  SIMT_ATOMIC(atomicMax, T, old < value ? value : old) \
  SIMT_ATOMIC(atomicOr, T, old | value)                \
  SIMT_ATOMIC(atomicXor, T, old ^ value)
#define SIMT_ATOMICS(T)                                 \
  SIMT_EXTREMA(T)                                       \
  SIMT_ATOMIC(atomicAdd, T, 0ull + old + value)         \
  inline T atomicCAS(T* address, T expected, T value) { \
    const T old = *address;                             \
    if (old == expected) *address = value;              \
    return old;                                         \
  }
SIMT_ATOMICS(int)
SIMT_ATOMICS(unsigned)
SIMT_ATOMICS(unsigned long long)
SIMT_EXTREMA(long long)
SIMT_ATOMIC(atomicAdd, float, old + value)
SIMT_ATOMIC(atomicAdd, double, old + value)

template <class A, class B>
auto min(A a, B b) -> decltype(a + b) {
  return b < a ? b : a;
}
template <class A, class B>
auto max(A a, B b) -> decltype(a + b) {
  return a < b ? b : a;
}

inline double fabs(double x) { return __builtin_fabs(x); }
inline double fmax(double a, double b) { return __builtin_fmax(a, b); }
inline double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
inline double sqrt(double x) { return __builtin_sqrt(x); }

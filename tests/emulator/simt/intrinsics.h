// CUDA's vector types and the built-in functions that involve one thread only.
#pragma once

#define SIMT_VECTORS(name, T)                                                   \
  struct name##1 { T x; };                                                      \
  struct alignas(2 * sizeof(T)) name##2 { T x, y; };                            \
  struct name##3 { T x, y, z; };                                                \
  struct alignas(sizeof(T) < 4 ? 4 * sizeof(T) : 16) name##4 { T x, y, z, w; }; \
  inline name##2 make_##name##2(T x, T y) { return {x, y}; }                    \
  inline name##3 make_##name##3(T x, T y, T z) { return {x, y, z}; }            \
  inline name##4 make_##name##4(T x, T y, T z, T w) { return {x, y, z, w}; }
SIMT_VECTORS(char, signed char)
SIMT_VECTORS(uchar, unsigned char)
SIMT_VECTORS(short, short)
SIMT_VECTORS(ushort, unsigned short)
SIMT_VECTORS(int, int)
SIMT_VECTORS(uint, unsigned)
SIMT_VECTORS(longlong, long long)
SIMT_VECTORS(ulonglong, unsigned long long)
SIMT_VECTORS(float, float)
SIMT_VECTORS(double, double)

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline unsigned long long __brevll(unsigned long long x) {
  unsigned long long reversed = 0;
  for (int k = 0; k < 64; ++k, x >>= 1) reversed = reversed << 1 | (x & 1);
  return reversed;
}
inline unsigned __brev(unsigned x) { return __brevll(x) >> 32; }
inline unsigned __fns(unsigned mask, unsigned base, int offset) {
  if (offset == 0) return mask >> base & 1 ? base : ~0u;
  for (int left = __builtin_abs(offset); base < 32; offset > 0 ? ++base : --base)
    if (mask >> base & 1 && --left == 0) return base;
  return ~0u;
}
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
  return (1ull * high << 32 | low) << (shift & 31) >> 32;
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
inline int __mulhi(int a, int b) { return 1ll * a * b >> 32; }
inline unsigned __umulhi(unsigned a, unsigned b) { return 1ull * a * b >> 32; }
inline long long __mul64hi(long long a, long long b) { return __int128(a) * b >> 64; }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
  return (unsigned __int128)a * b >> 64;
}

#define SIMT_CAST(name, From, To) \
  inline To name(From x) { return __builtin_bit_cast(To, x); }
SIMT_CAST(__double_as_longlong, double, long long)
SIMT_CAST(__longlong_as_double, long long, double)
SIMT_CAST(__float_as_int, float, int)
SIMT_CAST(__int_as_float, int, float)
SIMT_CAST(__float_as_uint, float, unsigned)
SIMT_CAST(__uint_as_float, unsigned, float)
inline int __double2loint(double x) { return __double_as_longlong(x); }
inline int __double2hiint(double x) { return __double_as_longlong(x) >> 32; }
inline double __hiloint2double(int high, int low) {
  return __longlong_as_double(1ull * unsigned(high) << 32 | unsigned(low));
}

template <class T>
T __ldg(const T* address) {
  return *address;
}
template <class T>
T __ldcs(const T* address) {
  return *address;
}
template <class T>
T __ldcg(const T* address) {
  return *address;
}
template <class T>
void __stcs(T* address, T value) {
  *address = value;
}
inline void __threadfence() {}
inline void __threadfence_block() {}
[[noreturn]] inline void __trap() { __builtin_abort(); }
extern "C" int printf(const char*, ...);
inline void* memcpy(void* to, const void* from, size_t n) { return __builtin_memcpy(to, from, n); }
inline void* memset(void* to, int value, size_t n) { return __builtin_memset(to, value, n); }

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
  SIMT_ATOMIC(atomicAnd, T, old& value)                \
  SIMT_ATOMIC(atomicOr, T, old | value)                \
  SIMT_ATOMIC(atomicXor, T, old ^ value)
#define SIMT_ATOMICS(T)                                 \
  SIMT_EXTREMA(T)                                       \
  SIMT_ATOMIC(atomicAdd, T, 0ull + old + value)         \
  SIMT_ATOMIC(atomicSub, T, 0ull + old - value)         \
  SIMT_ATOMIC(atomicExch, T, value)                     \
  inline T atomicCAS(T* address, T expected, T value) { \
    const T old = *address;                             \
    if (old == expected) *address = value;              \
    return old;                                         \
  }
SIMT_ATOMICS(int)
SIMT_ATOMICS(unsigned)
SIMT_ATOMICS(unsigned long long)
SIMT_EXTREMA(long long)
SIMT_ATOMIC(atomicInc, unsigned, old >= value ? 0 : old + 1)
SIMT_ATOMIC(atomicDec, unsigned, old == 0 || old > value ? value : old - 1)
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
template <class T>
auto abs(T x) -> decltype(x * 1) {
  return x <= 0 ? 0 - x : x;
}
inline long long llabs(long long x) { return abs(x); }
template <class T>
bool isnan(T x) {
  return __builtin_isnan(x);
}
template <class T>
bool isinf(T x) {
  return __builtin_isinf(x);
}
template <class T>
bool isfinite(T x) {
  return __builtin_isfinite(x);
}
template <class T>
bool signbit(T x) {
  return __builtin_signbit(x);
}

#define SIMT_MATH(name)                                   \
  template <class... T>                                   \
  auto name(T... x) -> decltype(__builtin_##name(x...)) { \
    return __builtin_##name(x...);                        \
  }                                                       \
  template <class... T>                                   \
  float name##f(T... x) {                                 \
    return __builtin_##name##f(x...);                     \
  }
// clang-format off
SIMT_MATH(fabs) SIMT_MATH(sqrt) SIMT_MATH(cbrt) SIMT_MATH(hypot) SIMT_MATH(fma)
SIMT_MATH(fmin) SIMT_MATH(fmax) SIMT_MATH(fmod) SIMT_MATH(copysign) SIMT_MATH(ldexp)
SIMT_MATH(floor) SIMT_MATH(ceil) SIMT_MATH(trunc) SIMT_MATH(round) SIMT_MATH(rint)
SIMT_MATH(exp) SIMT_MATH(exp2) SIMT_MATH(expm1) SIMT_MATH(pow)
SIMT_MATH(log) SIMT_MATH(log2) SIMT_MATH(log10) SIMT_MATH(log1p)
SIMT_MATH(sin) SIMT_MATH(cos) SIMT_MATH(tan) SIMT_MATH(atan2) SIMT_MATH(tanh)
// clang-format on
inline double rsqrt(double x) { return 1 / sqrt(x); }
inline double __dadd_rn(double a, double b) { return a + b; }
inline double __dsub_rn(double a, double b) { return a - b; }
inline double __dmul_rn(double a, double b) { return a * b; }
inline double __fma_rn(double a, double b, double c) { return fma(a, b, c); }

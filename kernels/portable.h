// This file defines the types and primitives that a host compiler shares with NVRTC, CUDA's
// run-time compiler. NVRTC has no standard headers, so the headers in this folder use only these.
#ifndef GPUCI_PORTABLE_H
#define GPUCI_PORTABLE_H

#ifdef __CUDACC__
#define GPUCI_INLINE __device__ __forceinline__
#else
#define GPUCI_INLINE inline __attribute__((always_inline))
#endif

// This marks a kernel's pointer that may be null. The Python launcher refuses None for any other.
#define GPUCI_NULLABLE

namespace gpuci {

using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

// The argument of lowest_bit and highest_bit must not be zero.
#ifdef __CUDACC__
GPUCI_INLINE int popcount(u64 word) { return __popcll(word); }
GPUCI_INLINE int lowest_bit(u64 word) { return __ffsll((i64)word) - 1; }
GPUCI_INLINE int highest_bit(u64 word) { return 63 - __clzll((i64)word); }
GPUCI_INLINE u64 bits_of(double x) { return (u64)__double_as_longlong(x); }
GPUCI_INLINE double double_from(u64 bits) { return __longlong_as_double((i64)bits); }
#else
GPUCI_INLINE int popcount(u64 word) { return __builtin_popcountll(word); }
GPUCI_INLINE int lowest_bit(u64 word) { return __builtin_ctzll(word); }
GPUCI_INLINE int highest_bit(u64 word) { return 63 - __builtin_clzll(word); }
GPUCI_INLINE u64 bits_of(double x) {
  u64 bits;
  __builtin_memcpy(&bits, &x, sizeof bits);
  return bits;
}
GPUCI_INLINE double double_from(u64 bits) {
  double x;
  __builtin_memcpy(&x, &bits, sizeof x);
  return x;
}
#endif

// The memory layout is that of NumPy's complex128.
struct Complex {
  double re, im;
};

GPUCI_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
GPUCI_INLINE Complex operator+(Complex a, double b) { return {a.re + b, a.im}; }
GPUCI_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
GPUCI_INLINE Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
GPUCI_INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
GPUCI_INLINE Complex& operator+=(Complex& a, Complex b) { return a = a + b; }

GPUCI_INLINE double real_part(double x) { return x; }
GPUCI_INLINE double real_part(Complex x) { return x.re; }
GPUCI_INLINE double conjugate(double x) { return x; }
GPUCI_INLINE Complex conjugate(Complex x) { return {x.re, -x.im}; }

// Returns x times (-1)^parity. Flipping the sign bit avoids an unpredictable branch.
GPUCI_INLINE double with_parity(double x, u64 parity) {
  return double_from(bits_of(x) ^ (parity << 63));
}
GPUCI_INLINE Complex with_parity(Complex x, u64 parity) {
  return {with_parity(x.re, parity), with_parity(x.im, parity)};
}

// Rounds x to the nearest integer, in two's complement, for a fixed-point sum.
GPUCI_INLINE u64 to_fixed(double x) { return (u64)(i64)(x + with_parity(0.5, bits_of(x) >> 63)); }

// Tests |x| > threshold. For complex x, the first two tests catch values whose square underflows.
GPUCI_INLINE bool exceeds(double x, double threshold) {
  return double_from(bits_of(x) << 1 >> 1) > threshold;
}
GPUCI_INLINE bool exceeds(Complex x, double threshold) {
  return exceeds(x.re, threshold) || exceeds(x.im, threshold) ||
         x.re * x.re + x.im * x.im > threshold * threshold;
}

}  // namespace gpuci
#endif

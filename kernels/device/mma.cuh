// A whole warp computes these small double-precision matrix products, on tensor cores if the GPU
// has them.
#pragma once
#include "warp.cuh"

namespace gpuci {

constexpr int tile_height = 16, tile_width = 8, tile_depth = 4;

// The lanes form 8 quads of 4.
GPUCI_INLINE int quad() { return lane() / 4; }
GPUCI_INLINE int quad_lane() { return lane() % 4; }

// A tile is a 16 x 8 matrix. Each lane holds four elements, as in the PTX manual's mma.m16n8k4.
template <class T>
struct Tile {
  T of[4];

  static GPUCI_INLINE int row(int element) { return quad() + 8 * (element / 2); }
  static GPUCI_INLINE int column(int element) { return 2 * quad_lane() + element % 2; }
};

// Adds A B to c, for A (16 x 4) and B (4 x 8). Each lane supplies a[h] = A[quad + 8 h][quad_lane]
// and b = B[quad_lane][quad].
GPUCI_INLINE void add_product(Tile<double>& c, const double (&a)[2], double b) {
#if __CUDA_ARCH__ >= 900
  asm volatile(
      "mma.sync.aligned.m16n8k4.row.col.f64.f64.f64.f64 {%0,%1,%2,%3}, {%4,%5}, {%6}, "
      "{%0,%1,%2,%3};"
      : "+d"(c.of[0]), "+d"(c.of[1]), "+d"(c.of[2]), "+d"(c.of[3])
      : "d"(a[0]), "d"(a[1]), "d"(b));
#elif __CUDA_ARCH__ >= 800
#pragma unroll
  for (int h = 0; h < 2; ++h)
    asm volatile("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0,%1}, {%2}, {%3}, {%0,%1};"
                 : "+d"(c.of[2 * h]), "+d"(c.of[2 * h + 1])
                 : "d"(a[h]), "d"(b));
#else
#pragma unroll 1
  for (int k = 0; k < tile_depth; ++k) {
    const double upper = __shfl_sync(all_lanes, a[0], 4 * quad() + k);
    const double lower = __shfl_sync(all_lanes, a[1], 4 * quad() + k);
    const double left = __shfl_sync(all_lanes, b, 8 * quad_lane() + k);
    const double right = __shfl_sync(all_lanes, b, 8 * quad_lane() + 4 + k);
    c.of[0] = fma(upper, left, c.of[0]), c.of[1] = fma(upper, right, c.of[1]);
    c.of[2] = fma(lower, left, c.of[2]), c.of[3] = fma(lower, right, c.of[3]);
  }
#endif
}

GPUCI_INLINE void add_product(Tile<Complex>& c, const Complex (&a)[2], Complex b) {
  Tile<double> re, im;
#pragma unroll
  for (int e = 0; e < 4; ++e) re.of[e] = c.of[e].re, im.of[e] = c.of[e].im;
  const double a_re[2] = {a[0].re, a[1].re}, a_im[2] = {a[0].im, a[1].im};
  add_product(re, a_re, b.re), add_product(im, a_re, b.im);
  add_product(re, a_im, -b.im), add_product(im, a_im, b.re);
#pragma unroll
  for (int e = 0; e < 4; ++e) c.of[e] = {re.of[e], im.of[e]};
}

// This holds four single excitations, so that a lane reads them in one load. Each is the string
// that an orbital pair excites a given string to, with the sign in the top bit, or else
// `no_string`.
struct alignas(16) Replaced {
  static constexpr u32 no_string = 0x7fffffff;
  u32 of[4];

  GPUCI_INLINE u32 string(int element) const { return of[element] & no_string; }
  GPUCI_INLINE u32 nearest() const {
    return min(min(string(0), string(1)), min(string(2), string(3)));
  }
  GPUCI_INLINE u32 parity(int element) const { return of[element] >> 31; }
};

}  // namespace gpuci

// These are the inner loops of the search for coupled determinants (neighbours.h) that compilers do
// not vectorise unaided.
#pragma once
#include <cstring>

#include "links.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace gpuci {

// Prefetches `count` items. It must be inlined early: GCC finds that a function or lambda which
// only prefetches has no effect, and removes the calls to it.
template <class Item>
GPUCI_INLINE void prefetch(const Item* first, i64 count) {
  for (i64 i = 0; i < count; i += 64 / sizeof(Item)) __builtin_prefetch(first + i);
}

// Sets to[i] = from[i] + addend. Whole blocks of eight are copied, even for a count of zero: most
// counts are small, and a fixed amount of work costs less than a mispredicted branch.
GPUCI_INLINE void copy_adding(const Link* from, u32 count, Link addend, Link* to) {
  // Clang ignores `aligned` in a `using`, and its aligned loads would crash.
  typedef Link Block __attribute__((vector_size(64), aligned(8), may_alias));
  u32 done = 0;
  do {
    *reinterpret_cast<Block*>(to + done) = *reinterpret_cast<const Block*>(from + done) + addend;
  } while (__builtin_expect((done += 8) < count, 0));
}

// Hits appends the position of a string to `near` if its excitation level is 0 or 1, and to
// `doubles` if it is 2.
struct Hits {
  i32 *near, *doubles;

  GPUCI_INLINE void add(i32 position, int level) {
    *near = *doubles = position;
    near += level < 2;
    doubles += level == 2;
  }
};

template <int W>
GPUCI_INLINE void scan_strings(String<W> bra, const u64* strings, i32 begin, i32 end, Hits& hits) {
  for (i32 i = begin; i < end; ++i)
    hits.add(i, excitation_level(bra, String<W>(strings, i, bra.words())));
}

// The excitation level is at most k if clearing the lowest bit of ket & ~bra k times leaves zero,
// so these versions need no SIMD popcount.
#if defined(__AVX512F__)
GPUCI_INLINE void scan_strings(String<1> bra, const u64* strings, i32 begin, i32 end, Hits& hits) {
  const __m512i own = _mm512_set1_epi64(bra.value), minus_one = _mm512_set1_epi64(-1);
  const __m512i lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  for (i32 i = begin; i < end; i += 16) {
    __mmask8 near[2], within[2];
    for (int half : {0, 1}) {
      __m512i x = _mm512_andnot_si512(own, _mm512_loadu_si512(strings + i + 8 * half));
      x = _mm512_and_si512(x, _mm512_add_epi64(x, minus_one));
      near[half] = _mm512_testn_epi64_mask(x, x);
      within[half] = _mm512_testn_epi64_mask(x, _mm512_add_epi64(x, minus_one));
    }
    const __m512i positions = _mm512_add_epi32(lanes, _mm512_set1_epi32(i));
    const __mmask16 valid = _mm512_cmplt_epi32_mask(positions, _mm512_set1_epi32(end));
    const __mmask16 is_near = _mm512_kunpackb(near[1], near[0]) & valid;
    const __mmask16 is_double = _mm512_kunpackb(within[1], within[0]) & valid & ~is_near;
    _mm512_storeu_si512(hits.near, _mm512_maskz_compress_epi32(is_near, positions));
    _mm512_storeu_si512(hits.doubles, _mm512_maskz_compress_epi32(is_double, positions));
    hits.near += popcount(is_near);
    hits.doubles += popcount(is_double);
  }
}

// Removes the entries whose value is zero, and returns how many are left.
inline i64 without_zeros(i32* columns, double* values, i64 size) {
  i64 count = 0;
  for (i64 i = 0; i < size; i += 8) {
    const __m512d block = _mm512_loadu_pd(values + i);
    const __m256i places = _mm256_loadu_si256((const __m256i*)(columns + i));
    const __mmask8 valid = size - i < 8 ? (1 << (size - i)) - 1 : 255;
    const __mmask8 kept = _mm512_mask_cmp_pd_mask(valid, block, _mm512_setzero_pd(), _CMP_NEQ_OQ);
    _mm512_storeu_pd(values + count, _mm512_maskz_compress_pd(kept, block));
    _mm256_storeu_si256((__m256i*)(columns + count), _mm256_maskz_compress_epi32(kept, places));
    count += popcount(kept);
  }
  return count;
}
#elif defined(__AVX2__)
GPUCI_INLINE void scan_strings(String<1> bra, const u64* strings, i32 begin, i32 end, Hits& hits) {
  const __m256i own = _mm256_set1_epi64x(bra.value), minus_one = _mm256_set1_epi64x(-1);
  for (i32 first = begin; first < end; first += 64) {
    const int count = end - first < 64 ? end - first : 64;
    u64 within = 0;
    for (int i = 0; i < count; i += 4) {
      __m256i x =
          _mm256_andnot_si256(own, _mm256_loadu_si256((const __m256i*)(strings + first + i)));
      for (int k = 0; k < 2; ++k) x = _mm256_and_si256(x, _mm256_add_epi64(x, minus_one));
      const __m256i empty = _mm256_cmpeq_epi64(x, _mm256_setzero_si256());
      within |= (u64)_mm256_movemask_pd(_mm256_castsi256_pd(empty)) << i;
    }
    for (within = _bzhi_u64(within, count); within; within &= within - 1) {
      const i32 i = first + lowest_bit(within);
      hits.add(i, excitation_level(bra, String<1>(strings, i, 1)));
    }
  }
}

// Removes the entries whose value is zero, and returns how many are left. Zeros are rare where the
// symmetry is known, so whole blocks are moved until one holds a zero.
inline i64 without_zeros(i32* columns, double* values, i64 size) {
  i64 count = 0;
  for (i64 i = 0; i < size; i += 4) {
    const __m256d block = _mm256_loadu_pd(values + i);
    if (i + 4 <= size &&
        !_mm256_movemask_pd(_mm256_cmp_pd(block, _mm256_setzero_pd(), _CMP_EQ_OQ))) {
      _mm256_storeu_pd(values + count, block);
      std::memmove(columns + count, columns + i, 4 * sizeof(i32));
      count += 4;
      continue;
    }
    for (i64 k = i; k < i + 4 && k < size; ++k) {
      columns[count] = columns[k];
      count += (values[count] = values[k]) != 0;
    }
  }
  return count;
}
#endif

}  // namespace gpuci

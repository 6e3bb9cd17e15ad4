// Lanes<T> is one SIMD register of real or complex numbers, each of which is a lane. This file has
// its arithmetic, and the transposes between rows of a matrix and lanes.
#pragma once
#include <algorithm>
#include <cstring>
#include <memory>
#include <utility>

#include "product.h"

namespace gpuci {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

using Reals = double __attribute__((vector_size(vector_bytes), may_alias));
struct __attribute__((may_alias)) Complexes {
  Reals parts;  // Real and imaginary parts alternate, as in memory.
};

template <class T>
struct LanesOf {
  using Type = Reals;
};
template <>
struct LanesOf<Complex> {
  using Type = Complexes;
};
template <class T>
using Lanes = typename LanesOf<T>::Type;
template <class T>
constexpr int lane_count = vector_bytes / sizeof(T);

// Lane i of the result is element Pick::at(i) of a followed by b.
template <class Pick, size_t... I>
GPUCI_INLINE Reals shuffle(Reals a, Reals b, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::at(I)...);
#else
  using Indices = i64 __attribute__((vector_size(vector_bytes)));
  return __builtin_shuffle(a, b, Indices{Pick::at(I)...});
#endif
}
template <class Pick>
GPUCI_INLINE Reals shuffle(Reals a, Reals b) {
  return shuffle<Pick>(a, b, std::make_index_sequence<lane_count<double>>());
}

// This shuffle cuts a and b into runs of `Run` consecutive lanes. From every two runs it takes the
// first of a and then the first of b, or the second of each if `Second` is 1.
template <int Run, int Second>
struct Interleave {
  static constexpr int at(int i) {
    return (i & ~Run) + Second * Run + (i & Run ? lane_count<double> : 0);
  }
};
struct SwapParts {
  static constexpr int at(int i) { return (i ^ 1) + (i & 1 ? lane_count<double> : 0); }
};

GPUCI_INLINE Complexes times_i(Complexes a) { return {shuffle<SwapParts>(-a.parts, a.parts)}; }
GPUCI_INLINE Complexes operator+(Complexes a, Complexes b) { return {a.parts + b.parts}; }
GPUCI_INLINE Complexes& operator+=(Complexes& a, Complexes b) { return a = a + b; }
GPUCI_INLINE Complexes operator*(double a, Complexes b) { return {a * b.parts}; }
GPUCI_INLINE Complexes operator*(Complex a, Complexes b) { return a.re * b + a.im * times_i(b); }
GPUCI_INLINE Complexes operator*(Complexes a, Complexes b) {
  return {shuffle<Interleave<1, 0>>(a.parts, a.parts) * b.parts +
          shuffle<Interleave<1, 1>>(a.parts, a.parts) * times_i(b).parts};
}

template <class T>
GPUCI_INLINE Lanes<T> load_lanes(const T* from) {
  Lanes<T> lanes;
  std::memcpy(&lanes, from, sizeof lanes);
  return lanes;
}
template <class T>
GPUCI_INLINE void store_lanes(T* to, Lanes<T> lanes) {
  std::memcpy(to, &lanes, sizeof lanes);
}
template <class T>
GPUCI_INLINE T get_lane(const Lanes<T>& lanes, int lane) {
  T value;
  std::memcpy(&value, reinterpret_cast<const char*>(&lanes) + lane * sizeof(T), sizeof(T));
  return value;
}
template <class T>
GPUCI_INLINE void set_lane(Lanes<T>& lanes, int lane, T value) {
  std::memcpy(reinterpret_cast<char*>(&lanes) + lane * sizeof(T), &value, sizeof(T));
}

// Lane l of the result is rows[l][column].
template <class T, size_t... I>
GPUCI_INLINE Lanes<T> gather_lanes(const T* const* rows, i64 column, std::index_sequence<I...>) {
  if constexpr (sizeof(T) == sizeof(double))
    return Reals{rows[I][column]...};
  else
    return {Reals{(I & 1 ? rows[I / 2][column].im : rows[I / 2][column].re)...}};
}
template <class T>
GPUCI_INLINE Lanes<T> gather_lanes(const T* const* rows, i64 column) {
  return gather_lanes(rows, column, std::make_index_sequence<lane_count<double>>());
}

// Keeps the compiler from loading a value again for each use.
GPUCI_INLINE Reals in_register(Reals value) {
#ifdef __x86_64__
  asm("" : "+v"(value));
#endif
  return value;
}
GPUCI_INLINE Complexes in_register(Complexes value) { return {in_register(value.parts)}; }

// Transposes a square matrix whose rows are registers and whose elements are `Run` doubles each.
template <int Run, int Rows>
GPUCI_INLINE void transpose_runs(Reals* rows) {
  if constexpr (Run < lane_count<double>) {
    constexpr int step = Run * Rows / lane_count<double>;
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i) {
      if (i & step) continue;
      const Reals a = rows[i], b = rows[i + step];
      rows[i] = shuffle<Interleave<Run, 0>>(a, b);
      rows[i + step] = shuffle<Interleave<Run, 1>>(a, b);
    }
    transpose_runs<2 * Run, Rows>(rows);
  }
}
template <class T>
GPUCI_INLINE void transpose(Lanes<T>* square) {
  transpose_runs<sizeof(T) / sizeof(double), lane_count<T>>(reinterpret_cast<Reals*>(square));
}

// This scratch memory is aligned for SIMD access, and is not initialised.
template <class T>
class LaneBuffer {
 public:
  explicit LaneBuffer(i64 size) : cells_(new Cell[size]) {}
  Lanes<T>* data() const { return reinterpret_cast<Lanes<T>*>(cells_.get()); }

 private:
  struct alignas(vector_bytes) Cell {
    Lanes<T> lanes;
  };
  std::unique_ptr<Cell[]> cells_;
};

// Copies column left + j of rows[l] to lane l of to[stride * j], for the columns below `right`.
// These columns must all lie on one side of each row's split.
template <class T>
GPUCI_INLINE void rows_to_lanes(const SplitRow<T>* rows, i64 left, i64 right, Lanes<T>* to,
                                int stride) {
  constexpr int L = lane_count<T>;
  const T* from[L];
  for (int l = 0; l < L; ++l) from[l] = rows[l].at(left);
  i64 j = 0;
  for (; j + L <= right - left; j += L) {
    Lanes<T> square[L];
#pragma GCC unroll 8
    for (int l = 0; l < L; ++l) square[l] = load_lanes(from[l] + j);
    transpose<T>(square);
#pragma GCC unroll 8
    for (int l = 0; l < L; ++l, to += stride) *to = square[l];
  }
  for (; j < right - left; ++j, to += stride) *to = gather_lanes(from, j);
}

template <class T>
struct OutputRow {
  T* data;
  i64 width;
};

// Copies lane l of from[stride * j] to column j of rows[l], or adds it there if `Add` is set.
template <bool Add, class T>
void lanes_to_rows(const Lanes<T>* from, int stride, const OutputRow<T>* rows, int count) {
  constexpr int L = lane_count<T>;
  i64 whole = rows[0].width;
  for (int l = 1; l < count; ++l) whole = std::min(whole, rows[l].width);
  whole = whole / L * L;
  for (i64 j = 0; j < whole; j += L) {
    Lanes<T> square[L];
#pragma GCC unroll 8
    for (int l = 0; l < L; ++l) square[l] = from[stride * (j + l)];
    transpose<T>(square);
#pragma GCC unroll 8
    for (int l = 0; l < L; ++l)
      if (l < count)
        store_lanes(rows[l].data + j, Add ? square[l] + load_lanes(rows[l].data + j) : square[l]);
  }
  for (int l = 0; l < count; ++l)
    for (i64 j = whole; j < rows[l].width; ++j) {
      const T value = get_lane<T>(from[stride * j], l);
      rows[l].data[j] = Add ? rows[l].data[j] + value : value;
    }
}

}  // namespace gpuci

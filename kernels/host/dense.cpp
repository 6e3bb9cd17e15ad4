// This file computes dense arrays over all pairs of determinants of two lists (matrix elements,
// excitation levels and phases), and the diagonal elements of one list.
#include <algorithm>

#include "bindings.h"
#include "parallel.h"

namespace gpuci {
namespace {

constexpr i64 pairs_per_task = 1 << 19;
constexpr int tile = 64;

i64 rows_per_task(const DeterminantList& ket) { return pairs_per_task / (ket.size + 1) + 1; }

// Bit i of the result is set if ket `first + i` may be within a double excitation of `det`.
template <int W>
u64 candidates(Determinant<W> det, const DeterminantList& ket, i64 first, int count) {
  u64 found = 0;
  for (int i = 0; i < count; ++i)
    found |= u64(excitation_level(det, ket.at<W>(first + i)) <= 2) << i;
  return found;
}

#ifdef __AVX2__
// Clearing bits in place of counting them lets the compiler vectorise this loop.
u64 candidates(Determinant<1> det, const DeterminantList& ket, i64 first, int count) {
  u64 found = 0;
  for (i64 i = 0; i < count; ++i) {
    const u64 a = ket.alpha[first + i] & ~det.alpha.value,
              b = ket.beta[first + i] & ~det.beta.value;
    const u64 a1 = a & (a - 1), b1 = b & (b - 1), a2 = a1 & (a1 - 1), b2 = b1 & (b1 - 1);
    found |= u64(((a1 | b1) == 0) | ((a2 | b) == 0) | ((a | b2) == 0)) << i;
  }
  return found;
}
#endif

// `out` must already hold zeros, since only the few coupled pairs are written.
template <class T, int W>
void dense_elements(Job& job, const Tables<T>& tables, DeterminantList bra, DeterminantList ket,
                    double shift, T* out) {
  job.run_ranges(bra.size, rows_per_task(ket), [&](i64 begin, i64 end) {
    for (i64 row = begin; row < end; ++row) {
      const Determinant<W> det = bra.at<W>(row);
      for (i64 first = 0; first < ket.size; first += tile) {
        const int count = (int)std::min<i64>(tile, ket.size - first);
        for (u64 rest = candidates(det, ket, first, count); rest; rest &= rest - 1) {
          const i64 column = first + lowest_bit(rest);
          out[row * ket.size + column] = matrix_element(tables, det, ket.at<W>(column), shift);
        }
      }
    }
  });
}

template <int W>
void excitation_row(Determinant<W> det, const DeterminantList ket, short* __restrict levels,
                    signed char* __restrict phases) {
  for (i64 column = 0; column < ket.size; ++column) {
    levels[column] = (short)excitation_level(det, ket.at<W>(column));
    phases[column] = (signed char)excitation_phase(det, ket.at<W>(column));
  }
}

void excitations(nb::handle bra_list, nb::handle ket_list, OutputArray level, OutputArray phase,
                 nb::handle progress) {
  const ListArrays bra_arrays(bra_list), ket_arrays(ket_list);
  const DeterminantList bra = bra_arrays.view(), ket = ket_arrays.view();
  short* levels = elements<short>(level, bra.size * ket.size);
  signed char* phases = elements<signed char>(phase, bra.size * ket.size);
  with_words(ket.words, [&](auto w) {
    Job(progress).run_ranges(bra.size, rows_per_task(ket), [&](i64 begin, i64 end) {
      for (i64 row = begin; row < end; ++row)
        excitation_row(bra.at<decltype(w)::value>(row), ket, levels + row * ket.size,
                       phases + row * ket.size);
    });
  });
}

void matrix_elements(nb::handle tables, nb::handle bra_list, nb::handle ket_list, double shift,
                     OutputArray zeros, nb::handle progress) {
  const ListArrays bra_arrays(bra_list), ket_arrays(ket_list);
  const DeterminantList bra = bra_arrays.view(), ket = ket_arrays.view();
  with_types(TableArrays(tables), ket.words, [&](auto view, auto w) {
    using T = typename decltype(view)::Scalar;
    T* out = elements<T>(zeros, bra.size * ket.size);
    Job job(progress);
    dense_elements<T, w>(job, view, bra, ket, shift, out);
  });
}

void diagonal(nb::handle tables, nb::handle list, OutputArray out) {
  const ListArrays arrays(list);
  const DeterminantList dets = arrays.view();
  double* energies = elements<double>(out, dets.size);
  with_types(TableArrays(tables), dets.words, [&](auto view, auto w) {
    Job().run_ranges(dets.size, 4096, [&](i64 begin, i64 end) {
      for (i64 row = begin; row < end; ++row)
        energies[row] = real_part(diagonal_element(view, dets.at<decltype(w)::value>(row)));
    });
  });
}

const Bindings bindings([](nb::module_& module) {
  module.def("excitations", excitations);
  module.def("matrix_elements", matrix_elements);
  module.def("diagonal", diagonal);
});

}  // namespace
}  // namespace gpuci

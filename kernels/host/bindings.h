// These helpers pass NumPy arrays, integral tables and determinant lists from Python to C++. Python
// has checked their contents; shapes and types are checked here, and nothing is converted silently.
#pragma once
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <complex>
#include <stdexcept>
#include <type_traits>
#include <vector>

#include "slater.h"

namespace gpuci {
namespace nb = nanobind;

using InputArray = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using OutputArray = nb::ndarray<nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <class T, class Array>
bool holds(const Array& array) {
  using Element = std::conditional_t<std::is_same_v<T, Complex>, std::complex<double>, T>;
  return array.dtype() == nb::dtype<Element>();
}

// Returns the data of an array, which must hold exactly `size` values of type T.
template <class T>
const T* elements(const InputArray& array, i64 size) {
  require(holds<T>(array) && (i64)array.size() == size, "an array has the wrong type or size");
  return static_cast<const T*>(array.data());
}

template <class T>
T* elements(const OutputArray& array, i64 size) {
  require(holds<T>(array) && (i64)array.size() == size, "an array has the wrong type or size");
  return static_cast<T*>(array.data());
}

// Returns an array attribute of `owner`, which keeps it alive. The array is never converted, since
// the temporary copy would be freed while its address was still in use.
inline InputArray array_of(nb::handle owner, const char* name) {
  InputArray array;
  require(nb::try_cast(owner.attr(name), array, false), "an array is not C-contiguous");
  return array;
}

// Keeps the arrays of a gpuci.integrals.tables.Tables alive.
class TableArrays {
 public:
  explicit TableArrays(nb::handle tables) {
    for (const char* name : {"h1", "same"})
      for (nb::handle spin : tables.attr(name)) arrays_.push_back(nb::cast<InputArray>(spin));
    for (const char* name : {"mixed", "fields", "pair"})
      arrays_.push_back(nb::cast<InputArray>(tables.attr(name)));
  }

  bool is_complex() const { return holds<Complex>(arrays_[0]); }

  template <class T>
  Tables<T> view() const {
    const i64 norb = arrays_[0].shape(0), pairs = arrays_[4].shape(0);
    return {elements<T>(arrays_[0], norb * norb),
            elements<T>(arrays_[1], norb * norb),
            elements<T>(arrays_[2], pairs * pairs),
            elements<T>(arrays_[3], pairs * pairs),
            elements<T>(arrays_[4], pairs * pairs),
            elements<T>(arrays_[5], 4 * pairs * norb),
            elements<i32>(arrays_[6], norb * norb),
            (int)norb,
            (int)pairs};
  }

 private:
  std::vector<InputArray> arrays_;
};

// Keeps the arrays of a gpuci.Determinants alive.
class ListArrays {
 public:
  explicit ListArrays(nb::handle dets)
      : alpha_(nb::cast<InputArray>(dets.attr("alpha"))),
        beta_(nb::cast<InputArray>(dets.attr("beta"))) {}

  DeterminantList view() const {
    const i64 size = alpha_.shape(0), words = alpha_.shape(1);
    return {elements<u64>(alpha_, size * words), elements<u64>(beta_, size * words), size,
            (int)words};
  }

 private:
  InputArray alpha_, beta_;
};

// Calls run(W) with W::value the template argument for strings of `words` words.
template <class Run>
void with_words(int words, Run run) {
  if (words == 1) return run(std::integral_constant<int, 1>());
  run(std::integral_constant<int, 0>());
}

// Calls run(Tables<T>, W), with T real or complex as the integrals are, and W as in with_words.
template <class Run>
void with_types(const TableArrays& tables, int words, Run run) {
  with_words(words, [&](auto w) {
    if (tables.is_complex()) return run(tables.view<Complex>(), w);
    run(tables.view<double>(), w);
  });
}

// A file adds its functions to the module by defining one static Bindings.
struct Bindings {
  using Function = void (*)(nb::module_&);
  static std::vector<Function>& all() {
    static std::vector<Function> functions;
    return functions;
  }
  explicit Bindings(Function function) { all().push_back(function); }
};

}  // namespace gpuci

// This is a fast parser for the integral lines of an FCIDUMP file. It declines anything unusual,
// which the Python parser then reads.
#include <nanobind/stl/pair.h>

#include <charconv>
#include <cmath>
#include <cstdlib>
#include <cstring>

#include "bindings.h"

namespace gpuci {
namespace {

constexpr int longest_number = 63;

bool is_digit(char c) { return c >= '0' && c <= '9'; }

bool is_separator(char c) {
  return c == ' ' || c == '\t' || c == ',' || c == '(' || c == ')' || c == ';';
}

bool ends_word(char c) { return c == '\n' || is_separator(c); }

// Reads the number that starts at `begin`, and returns its end, or null if there is no number.
const char* convert(const char* begin, const char* end, double& value) {
#ifdef __cpp_lib_to_chars
  const auto result = std::from_chars(begin, end, value);
  return result.ec == std::errc() ? result.ptr : nullptr;
#else
  char* stop;
  value = std::strtod(begin, &stop);
  return stop <= end && stop == begin + std::strspn(begin, "0123456789+-.eE") ? stop : nullptr;
#endif
}

// A Cursor is a position in the text. The text must end with a line feed, which stops every scan.
struct Cursor {
  const char* at;
  const char* end;

  void skip_separators() {
    while (is_separator(*at)) ++at;
  }

  bool read_index(i32& index) {
    skip_separators();
    const char* begin = at;
    index = 0;
    while (is_digit(*at) && at - begin < 9) index = 10 * index + (*at++ - '0');
    return at > begin && ends_word(*at);
  }

  bool read_real(double& value) {
    skip_separators();
    if (*at == '\n') return false;
    if (*at == '+' && at[1] != '-' && !ends_word(at[1])) ++at;
    const char* stop = convert(at, end, value);
    if (!stop || !ends_word(*stop)) return read_fortran_real(value);
    at = stop;
    return std::isfinite(value);
  }

  bool read_fortran_real(double& value) {
    char word[longest_number + 1];
    int length = 0;
    for (; !ends_word(*at); ++at) {
      if (length == longest_number) return false;
      word[length++] = *at == 'D' || *at == 'd' ? 'e' : *at;
    }
    word[length] = '\0';
    return convert(word, word + length, value) == word + length && std::isfinite(value);
  }
};

// Returns the number of integrals found, or -1 if a line is declined, and the number of lines
// passed. `indices` has the shape (4, most), and `numbers` gets each integral's line, counted from
// 0.
std::pair<i64, i64> parse_integral_lines(nb::bytes text, bool indices_first, OutputArray values,
                                         OutputArray indices, OutputArray numbers) {
  const i64 most = numbers.size();
  const int parts = holds<Complex>(values) ? 2 : 1;
  double* value = parts == 2 ? reinterpret_cast<double*>(elements<Complex>(values, most))
                             : elements<double>(values, most);
  i32* index = elements<i32>(indices, 4 * most);
  i64* number = elements<i64>(numbers, most);
  Cursor cursor{text.c_str(), text.c_str() + text.size()};
  require(text.size() == 0 || cursor.end[-1] == '\n', "the text must end with a line feed");

  const nb::gil_scoped_release unlocked;
  i64 found = 0, line = 0;
  const auto read_value = [&] {
    double* out = value + parts * found;
    return cursor.read_real(out[0]) && (parts == 1 || cursor.read_real(out[1]));
  };
  const auto read_indices = [&] {
    for (int k = 0; k < 4; ++k)
      if (!cursor.read_index(index[k * most + found])) return false;
    return true;
  };
  for (; cursor.at < cursor.end; ++cursor.at, ++line) {
    cursor.skip_separators();
    if (*cursor.at == '\n') continue;
    const bool is_read = found < most && (indices_first ? read_indices() && read_value()
                                                        : read_value() && read_indices());
    cursor.skip_separators();
    if (!is_read || *cursor.at != '\n') return {-1, line};
    number[found++] = line;
  }
  return {found, line};
}

const Bindings bindings([](nb::module_& module) {
  module.def("parse_integral_lines", parse_integral_lines);
});

}  // namespace
}  // namespace gpuci

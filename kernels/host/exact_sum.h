// ExactSum adds doubles without rounding, so the total does not depend on their order. It keeps one
// integer sum of mantissas, called a bin, for each exponent.
#pragma once
#include <vector>

#include "portable.h"

namespace gpuci {

class ExactSum {
 public:
  // Subnormal numbers count as zero.
  void add(double x) {
    const u64 bits = bits_of(x);
    const i64 mantissa = (i64)(bits << 12 >> 12 | 1ull << 52), sign = (i64)bits >> 63;
    bins_[bits >> 52 & special] += (mantissa ^ sign) - sign;
  }

  void add(const ExactSum& other) {
    for (int e = 0; e <= special; ++e) bins_[e] += other.bins_[e];
  }

  bool is_finite() const { return !bins_[special]; }

  // Calls visit(exponent, integer) for each bin. The total is the sum of
  // integer * 2^(exponent - 1075).
  template <class Visit>
  void for_each_bin(Visit visit) const {
    for (int e = 1; e < special; ++e)
      if (bins_[e]) visit(e, bins_[e]);
  }

 private:
  static constexpr int special = 0x7FF;  // This is the exponent of infinity and NaN.
  std::vector<__int128> bins_ = std::vector<__int128>(special + 1);
};

}  // namespace gpuci

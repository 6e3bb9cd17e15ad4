// This module lists the instruction sets that the processor supports. It is compiled for the oldest
// of them, so that it runs anywhere.
#include <nanobind/nanobind.h>

NB_MODULE(_native_cpu, module) {
  module.def("instruction_sets", [] {
    nanobind::list found;
    found.append("baseline");
#if defined(__x86_64__)
#define HAS(feature) __builtin_cpu_supports(feature)
    if (!(HAS("popcnt") && HAS("bmi") && HAS("bmi2") && HAS("avx2") && HAS("fma"))) return found;
    found.append("avx2");
    if (HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw") && HAS("avx512cd"))
      found.append("avx512");
#endif
    return found;
  });
}

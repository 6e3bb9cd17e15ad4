// This is the Python extension module. It is compiled once for each instruction set.
#include "bindings.h"
#include "parallel.h"

#define GPUCI_DEFINE_MODULE(name) NB_MODULE(name, module)

GPUCI_DEFINE_MODULE(GPUCI_MODULE) {
  // nanobind would warn of objects still referenced at exit, but a user could not act on that.
  nanobind::set_leak_warnings(false);
  for (auto bind : gpuci::Bindings::all()) bind(module);
  module.def("thread_count", &gpuci::thread_count);
}

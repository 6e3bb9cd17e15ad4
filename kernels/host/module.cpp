// The extension module; it is compiled once for each instruction set.
#include "bindings.h"
#include "parallel.h"

#define GPUCI_DEFINE_MODULE(name) NB_MODULE(name, module)

GPUCI_DEFINE_MODULE(GPUCI_MODULE) {
  // An object that is still referenced at exit is no leak that a user could act on.
  nanobind::set_leak_warnings(false);
  for (auto bind : gpuci::Bindings::all()) bind(module);
  module.def("thread_count", &gpuci::thread_count);
}

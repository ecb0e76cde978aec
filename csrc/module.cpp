#include <cstdlib>
#include <string_view>

#include "binding.h"
#include "cpu/parallel.h"

NB_MODULE(_C, m) {
  m.doc() = "The CPU kernels of torch_polo. Use them through torch_polo.ops.";
  // Graphs that a program still holds at exit are no leak.
  nanobind::set_leak_warnings(false);
  m.attr("source_hash") = POLO_SOURCE_HASH;
  const char* openmp = std::getenv("TORCH_POLO_OPENMP");
  polo::set_up_threads(openmp && std::string_view(openmp) == "0");
  m.attr("uses_openmp") = polo::uses_openmp();
  m.def("set_num_threads", [](int count) { polo::num_threads() = count; });
  m.def("set_lane", polo::set_lane);
  for (auto bind : polo::Export::all()) bind(m);
}

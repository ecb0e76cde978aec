#include <nanobind/nanobind.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>

#include "cuda/launch.h"

NB_MODULE(_C_cuda, m) {
  m.doc() = "The CUDA kernels of torch_polo. Use them through torch_polo.ops.";
  m.attr("source_hash") = POLO_SOURCE_HASH;
  m.def("launch", polo::cuda::launch, nanobind::call_guard<nanobind::gil_scoped_release>());
}

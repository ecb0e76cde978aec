#include "binding.h"
#include "cpu/parallel.h"

#if defined(_OPENMP) && defined(__linux__)
#include <dlfcn.h>
#include <pthread.h>

// A forked child inherits GNU OpenMP's record of its pool but not the threads, and would wait for
// them for ever. So the pool is released before a fork, and each side starts a new one when it
// needs it. Runtimes older than OpenMP 5 lack the function, which is why it is looked up.
static void release_threads_before_forks() {
  using Pause = int (*)(int);
  constexpr int kSoft = 1;  // omp_pause_soft, which keeps the settings
  static const auto pause = reinterpret_cast<Pause>(dlsym(RTLD_DEFAULT, "omp_pause_resource_all"));
  if (pause) pthread_atfork([] { pause(kSoft); }, nullptr, nullptr);
}
#else
static void release_threads_before_forks() {}
#endif

NB_MODULE(_C, m) {
  m.doc() = "The CPU kernels of torch_polo. Use them through torch_polo.ops.";
  // Graphs that a program still holds at exit are no leak.
  nanobind::set_leak_warnings(false);
  m.attr("source_hash") = POLO_SOURCE_HASH;
  release_threads_before_forks();
  m.def("set_num_threads", [](int count) { polo::num_threads() = count; });
  for (auto bind : polo::Export::all()) bind(m);
}

// Chooses the widest instruction set that the processor has.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>

#include "binding.h"
#include "cpu/simd/primitives.h"

namespace polo {

extern const InstructionSet portable, avx2, avx512;

namespace {

std::vector<const InstructionSet*> supported() {
  std::vector<const InstructionSet*> sets{&portable};
#ifdef POLO_X86
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sets.push_back(&avx2);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    sets.push_back(&avx512);
  }
#endif
  return sets;
}

const InstructionSet* current = supported().back();

Export exported([](nb::module_& m) {
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const InstructionSet* set : supported()) names.push_back(set->name);
    return names;
  });
  m.def("use_instruction_set", [](const std::string& name) {
    for (const InstructionSet* set : supported()) {
      if (name == set->name) return void(current = set);
    }
    throw std::invalid_argument("this processor lacks " + name);
  });
});

}  // namespace

const InstructionSet& instruction_set() { return *current; }

}  // namespace polo

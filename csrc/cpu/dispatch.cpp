// Chooses the widest instruction set that the processor has.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>

#include "binding.h"
#include "cpu/simd/primitives.h"

namespace polo {

extern const InstructionSet portable, avx2, avx512;

namespace {

#ifdef POLO_X86
// The processor is asked directly, since __builtin_cpu_supports needs a run-time library that
// Clang does not link on Windows. The bits are those of the CPUID and XGETBV instructions.
struct Cpuid {
  unsigned eax, ebx, ecx, edx;
  explicit Cpuid(unsigned leaf) {
    __asm__("cpuid" : "=a"(eax), "=b"(ebx), "=c"(ecx), "=d"(edx) : "a"(leaf), "c"(0));
  }
};

// Which registers the operating system saves when it switches threads.
unsigned saved_registers() {
  unsigned low, high;
  __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}

bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

void add_x86_sets(std::vector<const InstructionSet*>& sets) {
  constexpr unsigned kFma = 1u << 12, kXgetbv = 1u << 27, kAvx = 1u << 28;  // leaf 1, ecx
  constexpr unsigned kAvx2 = 1u << 5;                                       // leaf 7, ebx
  constexpr unsigned kAvx512 = 1u << 16 | 1u << 17 | 1u << 31;              // there too: F, DQ, VL
  constexpr unsigned kYmm = 0x06, kZmm = 0xE6;
  if (Cpuid(0).eax < 7 || !has_all(Cpuid(1).ecx, kFma | kXgetbv | kAvx)) return;
  const unsigned features = Cpuid(7).ebx, saved = saved_registers();
  if (has_all(features, kAvx2) && has_all(saved, kYmm)) sets.push_back(&avx2);
  if (has_all(features, kAvx512) && has_all(saved, kZmm)) sets.push_back(&avx512);
}
#endif

std::vector<const InstructionSet*> supported() {
  std::vector<const InstructionSet*> sets{&portable};
#ifdef POLO_X86
  add_x86_sets(sets);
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

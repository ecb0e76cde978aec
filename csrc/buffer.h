// Uninitialised memory for large arrays.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace polo {

struct Free {
  void operator()(void* memory) const { std::free(memory); }
};
template <typename T>
using Buffer = std::unique_ptr<T[], Free>;

// Starts on a cache line. A very large one asks for huge pages, which take fewer faults to fill
// and fewer table lookups to read at random.
template <typename T>
Buffer<T> allocate(std::size_t count) {
  constexpr std::size_t kLine = 64, kHugePage = 2 << 20, kLarge = 32 << 20;
  const std::size_t unit = count * sizeof(T) < kLarge ? kLine : kHugePage;
  const std::size_t bytes = (count * sizeof(T) / unit + 1) * unit;
  void* memory = std::aligned_alloc(unit, bytes);
  if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (unit == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(memory));
}

}  // namespace polo

// Uninitialised memory for large arrays.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#elif defined(_WIN32)
#include <malloc.h>
#endif

namespace polo {

// Windows has no std::aligned_alloc.
#ifdef _WIN32
inline void* allocate_aligned(std::size_t unit, std::size_t bytes) {
  return _aligned_malloc(bytes, unit);
}
inline void free_aligned(void* memory) noexcept { _aligned_free(memory); }
#else
inline void* allocate_aligned(std::size_t unit, std::size_t bytes) {
  return std::aligned_alloc(unit, bytes);
}
inline void free_aligned(void* memory) noexcept { std::free(memory); }
#endif

struct Free {
  void operator()(void* memory) const { free_aligned(memory); }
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
  void* memory = allocate_aligned(unit, bytes);
  if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (unit == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
  return Buffer<T>(static_cast<T*>(memory));
}

}  // namespace polo

// Integer names and the marker for functions that run on both the host and a GPU.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define POLO_HD __host__ __device__
#else
#define POLO_HD
#endif

namespace polo {

using i32 = std::int32_t;
using i64 = std::int64_t;
using u32 = std::uint32_t;
using u64 = std::uint64_t;

// The position of `value` in the ascending range [begin, end) of `data`, or -1.
template <typename T>
POLO_HD inline i64 find_sorted(const T* data, i64 begin, i64 end, i64 value) {
  if (begin >= end) return -1;
  for (i64 size = end - begin; size > 1;) {
    const i64 half = size / 2;
    begin += data[begin + half] <= value ? half : 0;
    size -= half;
  }
  return data[begin] == value ? begin : -1;
}

}  // namespace polo

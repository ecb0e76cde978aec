// Everything that the kernels ask of a GPU. They use no shared memory and no block barrier, and
// lanes talk only through `shuffle` and `ballot`, which all 32 must reach together.
#pragma once

#include <cmath>
#include <cstring>

#include "common.h"

#ifdef __CUDACC__
#define POLO_DEVICE __device__ __forceinline__
#define POLO_UNROLL _Pragma("unroll")
#else
#define POLO_DEVICE inline
#define POLO_UNROLL
#endif

namespace polo::cuda {

constexpr int kWarp = 32;

#ifdef __CUDACC__

POLO_DEVICE int lane() { return static_cast<int>(threadIdx.x % kWarp); }
POLO_DEVICE unsigned ballot(bool vote) { return __ballot_sync(0xffffffffu, vote); }
POLO_DEVICE int first_lane(unsigned votes) { return __ffs(static_cast<int>(votes)) - 1; }
POLO_DEVICE int last_lane(unsigned votes) { return kWarp - 1 - __clz(static_cast<int>(votes)); }

// The `value` of lane `from`.
template <typename T>
POLO_DEVICE T shuffle(T value, int from) {
  return __shfl_sync(0xffffffffu, value, from);
}

template <typename T>
POLO_DEVICE void atomic_add(T* target, T value) {
  atomicAdd(target, value);
}

#else

// A host that emulates a warp defines these two. `exchange` waits for all lanes, and gives the
// value that each passed.
int lane();
const u64* exchange(u64 value);

inline unsigned ballot(bool vote) {
  const u64* votes = exchange(vote);
  unsigned bits = 0;
  for (int i = 0; i < kWarp; ++i) bits |= static_cast<unsigned>(votes[i]) << i;
  return bits;
}
inline int first_lane(unsigned votes) { return __builtin_ctz(votes); }
inline int last_lane(unsigned votes) { return kWarp - 1 - __builtin_clz(votes); }

template <typename T>
T shuffle(T value, int from) {
  u64 bits = 0;
  std::memcpy(&bits, &value, sizeof(T));
  std::memcpy(&value, exchange(bits) + (from & (kWarp - 1)), sizeof(T));
  return value;
}

template <typename T>
void atomic_add(T* target, T value) {
  *target += value;
}

#endif

// A fused multiply-add may round two lanes' results apart. All take lane 0's, so that a branch on
// the result is uniform.
template <typename T>
POLO_DEVICE T warp_sum(T value) {
  POLO_UNROLL
  for (int step = kWarp / 2; step > 0; step /= 2) value += shuffle(value, lane() ^ step);
  return shuffle(value, 0);
}

// Ignores NaN.
template <typename T>
POLO_DEVICE T warp_max(T value) {
  POLO_UNROLL
  for (int step = kWarp / 2; step > 0; step /= 2) {
    value = std::fmax(value, shuffle(value, lane() ^ step));
  }
  return value;
}

// The sum over this lane and those before it.
POLO_DEVICE double warp_scan(double value) {
  POLO_UNROLL
  for (int step = 1; step < kWarp; step *= 2) {
    const double before = shuffle(value, lane() >= step ? lane() - step : 0);
    if (lane() >= step) value += before;
  }
  return value;
}

// Gives lane j the sum of `parts[j]` over all lanes, in 31 shuffles. Each round halves the sums
// that a lane is responsible for.
template <int kHalf = kWarp / 2, typename T>
POLO_DEVICE T warp_sums(T (&parts)[kWarp]) {
  const bool upper = (lane() & kHalf) != 0;
  POLO_UNROLL
  for (int j = 0; j < kHalf; ++j) {
    const T low = parts[j], high = parts[j + kHalf];
    parts[j] = (upper ? high : low) + shuffle(upper ? low : high, lane() ^ kHalf);
  }
  if constexpr (kHalf > 1) warp_sums<kHalf / 2>(parts);
  return parts[0];
}

}  // namespace polo::cuda

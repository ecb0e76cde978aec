// Counter-based random numbers: a draw depends on its seed and key, never on the thread.
#pragma once

#include "common.h"

namespace polo {

// Folds `key` into `state` with the SplitMix64 finaliser. ops/random.py gives the same bits.
POLO_HD inline u64 mix(u64 state, u64 key) {
  u64 z = state + (key + 1) * 0x9E3779B97F4A7C15ull;
  z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
  z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
  return z ^ (z >> 31);
}

// A number strictly between 0 and 1.
POLO_HD inline double uniform(u64 bits) {
  return (static_cast<double>(bits >> 12) + 0.5) * 0x1p-52;
}

}  // namespace polo

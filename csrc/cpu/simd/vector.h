// Arithmetic on the widest vector of the instruction set that this file is compiled for.
// Everything has internal linkage, so that the linker cannot mix the instruction sets.
#pragma once

#include <utility>

#include "common.h"

namespace polo {
namespace {

template <typename T, int Bytes = POLO_VECTOR_BYTES>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <typename T>
using Vec = typename VectorOf<T>::type;
template <typename T>
constexpr i64 kLanes = POLO_VECTOR_BYTES / sizeof(T);

template <typename T>
inline Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <typename T>
inline Vec<T> load(const T* from) {
  Vec<T> v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <typename T>
inline void store(T* to, Vec<T> v) {
  __builtin_memcpy(to, &v, sizeof v);
}

// The same for the first `count` lanes, where `count` may exceed a vector.
template <typename T>
inline Vec<T> load(const T* from, i64 count) {
  if (count >= kLanes<T>) return load(from);
  Vec<T> v{};
  for (i64 i = 0; i < count; ++i) v[i] = from[i];
  return v;
}

template <typename T>
inline void store(T* to, Vec<T> v, i64 count) {
  if (count >= kLanes<T>) return store(to, v);
  for (i64 i = 0; i < count; ++i) to[i] = v[i];
}

// Combines the lanes of `v` by halving it.
template <typename T, int Bytes = POLO_VECTOR_BYTES, typename Combine>
inline T reduce(typename VectorOf<T, Bytes>::type v, const Combine& combine) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return combine(v[0], v[1]);
  } else {
    typename VectorOf<T, Bytes / 2>::type half[2];
    __builtin_memcpy(half, &v, Bytes);
    return reduce<T, Bytes / 2>(combine(half[0], half[1]), combine);
  }
}

// The even lanes of `a` then `b`, or with `Offset` 1 the odd ones.
template <typename T, int Offset, int... Lane>
inline Vec<T> alternate(Vec<T> a, Vec<T> b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (2 * Lane + Offset)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(2 * Lane + Offset)...});
#endif
}

// Lane i of the result is the sum of the lanes of `make(first + i)`. Summing a whole vector's
// worth of vectors together takes far fewer shuffles than summing each.
template <typename T, i64 Count = kLanes<T>, typename Make>
[[gnu::always_inline]] inline Vec<T> lane_sums(i64 first, const Make& make) {
  if constexpr (Count == 1) {
    return make(first);
  } else {
    const Vec<T> a = lane_sums<T, Count / 2>(first, make);
    const Vec<T> b = lane_sums<T, Count / 2>(first + Count / 2, make);
    constexpr std::make_integer_sequence<int, kLanes<T>> lanes;
    return alternate<T, 0>(a, b, lanes) + alternate<T, 1>(a, b, lanes);
  }
}

constexpr auto kAdd = [](auto a, auto b) { return a + b; };
constexpr auto kMax = [](auto a, auto b) { return a > b ? a : b; };

// exp(x) = 2^n * exp(r), with r = x - n ln 2 and exp(r) from its series. Exactly 0 below -80.
inline Vec<float> exp(Vec<float> x) {
  constexpr float kRound = 12582912.0f;  // 1.5 * 2^23: adding it leaves an integer in the low bits
  const Vec<float> low = splat(-80.0f), high = splat(80.0f);
  const Vec<float> bounded = x < low ? low : (x > high ? high : x);
  const Vec<float> shifted = bounded * 1.44269504f + kRound, n = shifted - kRound;
  const Vec<float> r = bounded - n * 0.693359375f + n * 2.12194440e-4f;
  Vec<float> sum = r * (1.0f / 720) + 1.0f / 120;
  sum = ((((sum * r + 1.0f / 24) * r + 1.0f / 6) * r + 0.5f) * r + 1.0f) * r + 1.0f;
  const auto power = (Vec<float>)(((Vec<std::uint32_t>)shifted + 127u) << 23);
  return x < low ? Vec<float>{} : sum * power;
}

inline Vec<double> exp(Vec<double> x) {
  for (i64 i = 0; i < kLanes<double>; ++i) x[i] = __builtin_exp(x[i]);
  return x;
}

inline float log(float x) { return __builtin_logf(x); }
inline double log(double x) { return __builtin_log(x); }
inline float sqrt(float x) { return __builtin_sqrtf(x); }
inline double sqrt(double x) { return __builtin_sqrt(x); }
inline float magnitude(float x) { return __builtin_fabsf(x); }
inline double magnitude(double x) { return __builtin_fabs(x); }

template <typename V>
inline V sigmoid(V x) {
  return 1 / (1 + exp(-x));
}

template <typename V>
inline V tanh(V x) {
  return 2 * sigmoid(2 * x) - 1;
}

}  // namespace
}  // namespace polo

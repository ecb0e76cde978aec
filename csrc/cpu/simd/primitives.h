// The few loops that decide speed. Each is compiled for AVX-512, AVX2 and any processor.
#pragma once

#include "common.h"

namespace polo {

// Stands for a logit of minus infinity, and gives no NaN when it is multiplied by zero.
constexpr float kMasked = -1e30f;

// The lanes of the widest vector.
constexpr i64 kPadding = 16;

// Rows of a matrix: row i starts at `data + stride * (index ? index[i] : i)`.
template <typename T>
struct Rows {
  T* data;
  i64 stride;
  const i32* index;
  i64 count;
};

// A matrix whose entry (i, k) is `data[i * row_stride + k * column_stride]`.
template <typename T>
struct Strided {
  const T* data;
  i64 row_stride, column_stride;
};

template <typename T>
struct AdamStep {
  T scale, size, beta1, beta2, eps;
};

template <typename T>
struct Primitives {
  // out[i] = query . table[i]
  void (*dots)(const T* query, Rows<const T> table, i64 dim, T* out);
  // out[i] += sum over k of factor(i, k) * in[k]. A row may occur in `out` more than once.
  void (*accumulate)(Rows<T> out, Strided<T> factor, Rows<const T> in, i64 dim);
  // Normalises each segment [ptr[s], ptr[s + 1]) - ptr[0] of `logit` in place. Writes the
  // probabilities, and each segment's log-sum-exp and entropy. Both rows need kPadding spare items.
  void (*softmax)(T* logit, T* prob, const i64* ptr, i64 segments, T* log_sum, T* entropy);
  // One row of an LSTM cell. `gates` (input, forget, cell, output) is replaced by its activations.
  void (*lstm)(T* gates, const T* previous, T* hidden, T* cell, i64 dim);
  void (*lstm_backward)(const T* gates, const T* previous, const T* cell, const T* grad_hidden,
                        const T* grad_cell, T* grad_gates, T* grad_previous, i64 dim);
  // One row of Adam, with the gradient `step.scale * grad`.
  void (*adam)(T* weight, T* mean, T* square, const T* grad, AdamStep<T> step, i64 dim);
};

struct InstructionSet {
  const char* name;
  Primitives<float> f32;
  Primitives<double> f64;
};

const InstructionSet& instruction_set();

template <typename T>
const Primitives<T>& simd() {
  if constexpr (sizeof(T) == sizeof(float)) {
    return instruction_set().f32;
  } else {
    return instruction_set().f64;
  }
}

}  // namespace polo

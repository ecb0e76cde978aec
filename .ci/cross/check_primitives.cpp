// Compares the 16-byte form of each vector primitive with scalar loops in double precision.
// It needs neither Python nor a C++ run-time library, so it is quick to build and to emulate.
#include <math.h>
#include <stdio.h>

#include <initializer_list>

#include "cpu/simd/primitives.h"
#include "random.h"

namespace polo {

extern const InstructionSet portable;

namespace {

constexpr i64 kRows = 19, kStride = 70;  // of every table; the sizes tried below fit in it
int compared = 0, wrong = 0;

// Random numbers in (-scale, scale).
template <typename T>
struct Table {
  T values[kRows * kStride];
  explicit Table(u64 seed, double scale = 1) {
    for (i64 i = 0; i < kRows * kStride; ++i) values[i] = scale * (2 * uniform(mix(seed, i)) - 1);
  }
  T* operator[](i64 row) { return values + row * kStride; }
};

constexpr i32 kIndex[kRows] = {3, 18, 3, 0, 7, 7, 11, 2, 16, 5, 9, 1, 14, 3, 8, 12, 6, 17, 4};

template <typename T>
void expect(const char* what, i64 size, T found, double wanted) {
  const double tolerance = sizeof(T) == sizeof(float) ? 1e-5 : 1e-13;
  ++compared;
  if (fabs(found - wanted) <= tolerance * (1 + fabs(wanted))) return;
  if (++wrong > 20) return;
  printf("%s, %d-bit, size %d: %.17g, not %.17g\n", what, int(8 * sizeof(T)), int(size),
         double(found), wanted);
}

template <typename T>
void check_dots(const Primitives<T>& simd, i64 dim, i64 count, const i32* index) {
  Table<T> query(1), table(2), out(3), before(3);
  simd.dots(query[0], {table[0], kStride, index, count}, dim, out[0]);
  for (i64 i = 0; i < count; ++i) {
    double sum = 0;
    for (i64 d = 0; d < dim; ++d) sum += double(query[0][d]) * table[index ? index[i] : i][d];
    expect("dots", dim, out[0][i], sum);
  }
  expect("beyond dots", dim, out[0][count], before[0][count]);
}

template <typename T>
void check_accumulate(const Primitives<T>& simd, i64 dim, i64 count, const i32* index) {
  constexpr i64 kTerms = 5;
  Table<T> out(4), factor(5), in(6);
  Table<double> wanted(4);
  simd.accumulate({out[0], kStride, index, count}, {factor[0], kStride, 2},
                  {in[0], kStride, index, kTerms}, dim);
  const auto row = [&](i64 i) { return index ? index[i] : i; };
  for (i64 i = 0; i < count; ++i) {
    for (i64 k = 0; k < kTerms; ++k) {
      for (i64 d = 0; d < dim; ++d) wanted[row(i)][d] += double(factor[i][2 * k]) * in[row(k)][d];
    }
  }
  for (i64 i = 0; i < kRows * kStride; ++i) expect("accumulate", dim, out[0][i], wanted[0][i]);
}

// Segments of every length up to 20, some with a masked logit.
template <typename T>
void check_softmax(const Primitives<T>& simd, double scale) {
  constexpr i64 kSegments = 20, kFirst = 100;
  Table<T> logit(7, scale), prob(8), sums(9);
  i64 ptr[kSegments + 1] = {kFirst};
  for (i64 s = 0; s < kSegments; ++s) {
    ptr[s + 1] = ptr[s] + s + 1;
    if (s % 3 == 2) logit[0][ptr[s] - kFirst + 1] = kMasked;
  }
  Table<T> given = logit;
  simd.softmax(logit[0], prob[0], ptr, kSegments, sums[0], sums[1]);
  for (i64 s = 0; s < kSegments; ++s) {
    const i64 begin = ptr[s] - kFirst, end = ptr[s + 1] - kFirst;
    double total = 0, entropy = 0;
    for (i64 i = begin; i < end; ++i) total += exp(double(given[0][i]));
    for (i64 i = begin; i < end; ++i) {
      const double log_prob = given[0][i] - log(total);
      expect("log probability", s + 1, logit[0][i], log_prob);
      expect("probability", s + 1, prob[0][i], exp(log_prob));
      entropy -= exp(log_prob) * log_prob;
    }
    expect("log-sum-exp", s + 1, sums[0][s], log(total));
    expect("entropy", s + 1, sums[1][s], entropy);
  }
  const i64 end = ptr[kSegments] - kFirst;
  for (i64 i = end; i < end + kPadding; ++i) expect("padding", i, logit[0][i], given[0][i]);
}

template <typename T>
void check_lstm(const Primitives<T>& simd, i64 dim, double scale, bool has_grad_cell) {
  Table<T> gates(10, scale), given = gates, in(11), out(12), grad_gates(13);
  T *previous = in[0], *grad_hidden = in[1], *grad_cell = has_grad_cell ? in[2] : nullptr;
  T *hidden = out[0], *cell = out[1], *grad_previous = out[2];
  simd.lstm(gates[0], previous, hidden, cell, dim);
  simd.lstm_backward(gates[0], previous, cell, grad_hidden, grad_cell, grad_gates[0], grad_previous,
                     dim);
  for (i64 d = 0; d < dim; ++d) {
    const auto input = [&](i64 gate) { return double(given[0][gate * dim + d]); };
    const auto sigmoid = [&](i64 gate) { return 1 / (1 + exp(-input(gate))); };
    const double i = sigmoid(0), f = sigmoid(1), g = tanh(input(2)), o = sigmoid(3);
    const double c = f * previous[d] + i * g, t = tanh(c);
    const double dc = grad_hidden[d] * o * (1 - t * t) + (grad_cell ? grad_cell[d] : 0);
    const double active[] = {i, f, g, o};
    const double grad[] = {dc * g * i * (1 - i), dc * previous[d] * f * (1 - f),
                           dc * i * (1 - g * g), grad_hidden[d] * t * o * (1 - o)};
    expect("cell", dim, cell[d], c);
    expect("hidden", dim, hidden[d], o * t);
    expect("gradient of the previous cell", dim, grad_previous[d], dc * f);
    for (i64 gate = 0; gate < 4; ++gate) {
      expect("gate", dim, gates[0][gate * dim + d], active[gate]);
      expect("gradient of a gate", dim, grad_gates[0][gate * dim + d], grad[gate]);
    }
  }
}

template <typename T>
void check_adam(const Primitives<T>& simd, i64 dim) {
  Table<T> table(14);
  for (i64 d = 0; d < dim; ++d) table[2][d] = 1 + table[2][d] * table[2][d];
  Table<T> given = table;
  simd.adam(table[0], table[1], table[2], table[3], {T(0.5), T(0.1), T(0.75), T(0.5), T(0.25)},
            dim);
  for (i64 d = 0; d < dim; ++d) {
    const double x = 0.5 * given[3][d], mean = 0.75 * given[1][d] + 0.25 * x;
    const double square = 0.5 * given[2][d] + 0.5 * x * x;
    expect("mean", dim, table[1][d], mean);
    expect("square", dim, table[2][d], square);
    expect("weight", dim, table[0][d], given[0][d] - 0.1 * mean / (sqrt(square) + 0.25));
  }
}

template <typename T>
void check(const Primitives<T>& simd) {
  for (i64 dim : {1, 2, 3, 4, 7, 8, 13, 32, 64, 67}) {
    for (i64 count : {0, 1, 3, 4, 9, 19}) {
      for (const i32* index : {kIndex, static_cast<const i32*>(nullptr)}) {
        check_dots(simd, dim, count, index);
        check_accumulate(simd, dim, count, index);
      }
    }
    check_adam(simd, dim);
    check_lstm(simd, dim, 3, true);
    check_lstm(simd, dim, 100, false);  // saturated gates
  }
  for (double scale : {1, 10, 100}) check_softmax(simd, scale);
}

}  // namespace
}  // namespace polo

int main() {
  polo::check(polo::portable.f32);
  polo::check(polo::portable.f64);
  printf("%d of %d numbers are wrong\n", polo::wrong, polo::compared);
  return polo::wrong != 0;
}

#include "cpu/simd/primitives.h"

#include "cpu/simd/vector.h"

namespace polo {
namespace {

// The register tile of `accumulate`: AVX-512 has 32 vector registers, the others 16.
constexpr int kTileRows = 6;
constexpr int kTileVectors = POLO_VECTOR_BYTES == 64 ? 4 : 2;
// How many rows ahead a gather is prefetched.
constexpr i64 kAhead = 12;

template <typename T>
inline T* row(const Rows<T>& rows, i64 i) {
  return rows.data + rows.stride * (rows.index ? rows.index[i] : i);
}

template <typename T>
inline void prefetch(const Rows<T>& rows, i64 i, i64 dim) {
  if (!rows.index || i >= rows.count) return;
  const T* start = row(rows, i);
  for (i64 d = 0; d < dim; d += 64 / sizeof(T)) __builtin_prefetch(start + d);
}

// `Dim` is the width when it is known at compile time, which keeps the query in registers; else 0.
// With a `Dim`, the rows are indexed and have no gaps.
template <typename T, i64 Dim>
void dots_of_width(const T* __restrict query, Rows<const T> table, i64 width, T* __restrict out) {
  const i64 dim = Dim ? Dim : width, whole = dim - dim % kLanes<T>;
  const auto products = [&](i64 i) __attribute__((always_inline)) {
    const T* other = Dim ? table.data + Dim * table.index[i] : row(table, i);
    if constexpr (Dim == kLanes<T>) return load(query) * load(other);
    Vec<T> sum{};
    for (i64 d = 0; d < whole; d += kLanes<T>) sum += load(query + d) * load(other + d);
    return sum;
  };
  i64 i = 0;
  for (; i + kLanes<T> <= table.count; i += kLanes<T>) {
    store(out + i, lane_sums<T>(i, products));
  }
  for (; i < table.count; ++i) out[i] = reduce<T>(products(i), kAdd);
  for (i = 0; whole < dim && i < table.count; ++i) {
    for (i64 d = whole; d < dim; ++d) out[i] += query[d] * row(table, i)[d];
  }
}

template <typename T>
void dots(const T* query, Rows<const T> table, i64 dim, T* out) {
  if (table.index && table.stride == dim) {
    if (dim == 16) return dots_of_width<T, 16>(query, table, dim, out);
    if (dim == 32) return dots_of_width<T, 32>(query, table, dim, out);
    if (dim == 64) return dots_of_width<T, 64>(query, table, dim, out);
  }
  dots_of_width<T, 0>(query, table, dim, out);
}

template <typename T, int Height, int Width>
inline void accumulate_tile(const Rows<T>& out, const Strided<T>& factor, const Rows<const T>& in,
                            i64 top, i64 left) {
  Vec<T> sum[Height][Width] = {};
  const T* column = factor.data + top * factor.row_stride;
  i64 k = 0;
  if constexpr (Height * Width == 1) {  // one chain of additions would wait on its own latency
    Vec<T> chains[4] = {};
    for (; k + 4 <= in.count; k += 4) {
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c, column += factor.column_stride) {
        chains[c] += splat(*column) * load(row(in, k + c) + left);
      }
    }
    sum[0][0] = (chains[0] + chains[1]) + (chains[2] + chains[3]);
  }
  for (; k < in.count; ++k, column += factor.column_stride) {
    const T* from = row(in, k) + left;
    Vec<T> x[Width];
    for (int w = 0; w < Width; ++w) x[w] = load(from + w * kLanes<T>);
#pragma GCC unroll 8
    for (int h = 0; h < Height; ++h) {
      const Vec<T> f = splat(column[h * factor.row_stride]);
      for (int w = 0; w < Width; ++w) sum[h][w] += f * x[w];
    }
  }
#pragma GCC unroll 8
  for (int h = 0; h < Height; ++h) {
    T* to = row(out, top + h) + left;
    for (int w = 0; w < Width; ++w, to += kLanes<T>) store(to, load(to) + sum[h][w]);
  }
}

template <typename T, int Height>
i64 accumulate_rows(const Rows<T>& out, const Strided<T>& factor, const Rows<const T>& in, i64 dim,
                    i64 top) {
  constexpr i64 kWide = kTileVectors * kLanes<T>;
  for (; top + Height <= out.count; top += Height) {
    for (int h = 0; h < Height; ++h) prefetch(out, top + h + kAhead, dim);
    i64 d = 0;
    for (; d + kWide <= dim; d += kWide) {
      accumulate_tile<T, Height, kTileVectors>(out, factor, in, top, d);
    }
    for (; d + kLanes<T> <= dim; d += kLanes<T>) {
      accumulate_tile<T, Height, 1>(out, factor, in, top, d);
    }
    for (i64 i = top; d < dim && i < top + Height; ++i) {
      for (i64 k = 0; k < in.count; ++k) {
        const T f = factor.data[i * factor.row_stride + k * factor.column_stride];
        for (i64 j = d; j < dim; ++j) row(out, i)[j] += f * row(in, k)[j];
      }
    }
  }
  return top;
}

template <typename T>
void accumulate(Rows<T> out, Strided<T> factor, Rows<const T> in, i64 dim) {
  i64 top = accumulate_rows<T, kTileRows>(out, factor, in, dim, 0);
  top = accumulate_rows<T, 4>(out, factor, in, dim, top);
  top = accumulate_rows<T, 3>(out, factor, in, dim, top);
  top = accumulate_rows<T, 2>(out, factor, in, dim, top);
  accumulate_rows<T, 1>(out, factor, in, dim, top);
}

// Rows are padded by a vector, so a segment's last vector is read whole and blended back.
template <typename T>
void softmax(T* logit, T* prob, const i64* ptr, i64 segments, T* log_sum, T* entropy) {
  Vec<T> lane;
  for (i64 i = 0; i < kLanes<T>; ++i) lane[i] = static_cast<T>(i);
  for (i64 s = 0; s < segments; ++s) {
    T *z = logit + (ptr[s] - ptr[0]), *p = prob + (ptr[s] - ptr[0]);
    const i64 length = ptr[s + 1] - ptr[s], whole = (length - 1) / kLanes<T> * kLanes<T>;
    if (length == 1) {
      log_sum[s] = z[0], entropy[s] = 0, z[0] = 0, p[0] = 1;
      continue;
    }
    const auto inside = lane < static_cast<T>(length - whole);
    const Vec<T> after = load(z + whole), last = inside ? after : splat<T>(2 * kMasked);
    Vec<T> peaks = last;
    for (i64 i = 0; i < whole; i += kLanes<T>) peaks = kMax(peaks, load(z + i));
    const T peak = reduce<T>(peaks, kMax);

    const Vec<T> last_exp = exp(last - peak);
    Vec<T> sums = last_exp, moments = last_exp * (last - peak);
    for (i64 i = 0; i < whole; i += kLanes<T>) {
      const Vec<T> x = load(z + i) - peak, e = exp(x);
      sums += e, moments += e * x;
      store(p + i, e);
    }
    const T sum = reduce<T>(sums, kAdd), scale = 1 / sum, log_total = log(sum);
    log_sum[s] = peak + log_total;
    entropy[s] = log_total - reduce<T>(moments, kAdd) * scale;
    for (i64 i = 0; i < whole; i += kLanes<T>) {
      store(z + i, load(z + i) - peak - log_total);
      store(p + i, load(p + i) * scale);
    }
    store(z + whole, inside ? last - peak - log_total : after);
    store(p + whole, inside ? last_exp * scale : load(p + whole));
  }
}

template <typename T>
void lstm(T* gates, const T* previous, T* hidden, T* cell, i64 dim) {
  for (i64 d = 0; d < dim; d += kLanes<T>) {
    const i64 n = dim - d;
    T* at = gates + d;
    const Vec<T> i = sigmoid(load(at, n)), f = sigmoid(load(at + dim, n));
    const Vec<T> g = tanh(load(at + 2 * dim, n)), o = sigmoid(load(at + 3 * dim, n));
    const Vec<T> c = f * load(previous + d, n) + i * g;
    store(at, i, n), store(at + dim, f, n), store(at + 2 * dim, g, n), store(at + 3 * dim, o, n);
    store(cell + d, c, n), store(hidden + d, o * tanh(c), n);
  }
}

template <typename T>
void lstm_backward(const T* gates, const T* previous, const T* cell, const T* grad_hidden,
                   const T* grad_cell, T* grad_gates, T* grad_previous, i64 dim) {
  for (i64 d = 0; d < dim; d += kLanes<T>) {
    const i64 n = dim - d;
    const T* at = gates + d;
    const Vec<T> i = load(at, n), f = load(at + dim, n);
    const Vec<T> g = load(at + 2 * dim, n), o = load(at + 3 * dim, n);
    const Vec<T> t = tanh(load(cell + d, n)), dh = load(grad_hidden + d, n);
    const Vec<T> dc = dh * o * (1 - t * t) + (grad_cell ? load(grad_cell + d, n) : Vec<T>{});
    store(grad_gates + d, dc * g * i * (1 - i), n);
    store(grad_gates + d + dim, dc * load(previous + d, n) * f * (1 - f), n);
    store(grad_gates + d + 2 * dim, dc * i * (1 - g * g), n);
    store(grad_gates + d + 3 * dim, dh * t * o * (1 - o), n);
    store(grad_previous + d, dc * f, n);
  }
}

// The compiler vectorises this loop.
template <typename T>
void adam(T* __restrict weight, T* __restrict mean, T* __restrict square, const T* __restrict grad,
          AdamStep<T> step, i64 dim) {
  for (i64 d = 0; d < dim; ++d) {
    // Squares of tinier gradients would be denormal numbers, which are slow.
    const T scaled = step.scale * grad[d], x = magnitude(scaled) < T(1e-15) ? 0 : scaled;
    mean[d] = step.beta1 * mean[d] + (1 - step.beta1) * x;
    square[d] = step.beta2 * square[d] + (1 - step.beta2) * x * x;
    weight[d] -= step.size * mean[d] / (sqrt(square[d]) + step.eps);
  }
}

template <typename T>
constexpr Primitives<T> kPrimitives{dots<T>, accumulate<T>,    softmax<T>,
                                    lstm<T>, lstm_backward<T>, adam<T>};

}  // namespace

#define POLO_QUOTE(name) #name
#define POLO_NAME(name) POLO_QUOTE(name)
extern const InstructionSet POLO_ISA{POLO_NAME(POLO_ISA), kPrimitives<float>, kPrimitives<double>};

}  // namespace polo

// a · b + bias for the narrow matrices of the walker and the embedding.
#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"

namespace polo {
namespace {

// A task takes kHeight rows of the result. A panel of b, kDepth by kWidth, stays in the L1 cache.
constexpr i64 kHeight = 48, kWidth = 64, kDepth = 96;

struct alignas(64) Line {
  float values[kWidth];
};

nb::tuple matrix_product(In<float> a, bool a_turned, In<float> b, Maybe<float> bias) {
  const i64 height = a_turned ? columns(a) : rows(a), depth = rows(b), width = columns(b);
  const i64 row_stride = a_turned ? 1 : depth, column_stride = a_turned ? height : 1;
  // The panels of b, each in one piece, and padded with zeros to whole vectors.
  auto& packed = scratch<std::vector<Line>>();
  packed.resize((width + kWidth - 1) / kWidth * depth);
  float* panels = reinterpret_cast<float*>(packed.data());
  for (i64 left = 0; left < width; left += kWidth) {
    const i64 count = std::min(kWidth, width - left);
    for (i64 k = 0; k < depth; ++k) {
      float* to = panels + left * depth + k * kWidth;
      std::fill(std::copy_n(b.data() + k * width + left, count, to), to + kWidth, 0.0f);
    }
  }
  Out<float> out(height, width);
  const float* start = data_or_null(bias);
  const auto accumulate = simd<float>().accumulate;
  parallel_for((height + kHeight - 1) / kHeight, 2, [&](i64 block) {
    const i64 top = block * kHeight, lines = std::min(kHeight, height - top);
    alignas(64) float tile[kHeight * kWidth];
    for (i64 left = 0; left < width; left += kWidth) {
      const i64 count = std::min(kWidth, width - left);
      std::fill_n(tile, lines * kWidth, 0.0f);
      for (i64 i = 0; start && i < lines; ++i) std::copy_n(start + left, count, tile + i * kWidth);
      for (i64 k = 0; k < depth; k += kDepth) {
        accumulate(
            {tile, kWidth, nullptr, lines},
            {a.data() + top * row_stride + k * column_stride, row_stride, column_stride},
            {panels + left * depth + k * kWidth, kWidth, nullptr, std::min(kDepth, depth - k)},
            (count + kPadding - 1) / kPadding * kPadding);
      }
      for (i64 i = 0; i < lines; ++i) {
        std::copy_n(tile + i * kWidth, count, out.data() + (top + i) * width + left);
      }
    }
  });
  return results(out);
}

Export exported([](nb::module_& m) { m.def("matrix_product", matrix_product); });

}  // namespace
}  // namespace polo

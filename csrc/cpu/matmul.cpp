// Products of the tall, narrow matrices of a policy. Each entry is summed in one fixed order, so a
// row's result depends neither on the other rows nor on the number of threads.
#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"

namespace polo {
namespace {

// A panel of the right factor, kDepth x kWidth, is copied out so that it stays in cache.
constexpr i64 kDepth = 128, kWidth = 64;
constexpr i64 kRowStep = 6;  // the height of the register tile

struct alignas(64) Line {
  float values[kWidth];
};

nb::tuple matmul(In<float> a, bool transpose_a, In<float> b, bool transpose_b, Maybe<float> bias) {
  const i64 height = transpose_a ? columns(a) : rows(a), depth = transpose_a ? rows(a) : columns(a);
  const i64 width = transpose_b ? rows(b) : columns(b), panels = (width + kWidth - 1) / kWidth;
  const i64 a_row = transpose_a ? 1 : depth, a_step = transpose_a ? height : 1;
  const bool small = height * width * depth < (1 << 18);
  Out<float> out(height, width);

  auto& packed = scratch<std::vector<Line>>();
  if (static_cast<i64>(packed.size()) < panels * depth) packed.resize(panels * depth);
  const i64 slabs = (depth + kDepth - 1) / kDepth;
  parallel_for(panels * slabs, small ? panels * slabs + 1 : 2, [&](i64 task) {
    const i64 panel = task % panels, from = task / panels * kDepth, left = panel * kWidth;
    const i64 count = std::min(kWidth, width - left), to = std::min(depth, from + kDepth);
    Line* lines = packed.data() + panel * depth;
    for (i64 j = 0; transpose_b && j < count; ++j) {
      for (i64 k = from; k < to; ++k) lines[k].values[j] = b.data()[(left + j) * depth + k];
    }
    for (i64 k = from; !transpose_b && k < to; ++k) {
      std::copy_n(b.data() + k * width + left, count, lines[k].values);
    }
  });

  const i64 block = kRowStep * std::clamp<i64>(height / (4 * kRowStep * num_threads()), 1, 16);
  const i64 blocks = (height + block - 1) / block;
  parallel_for(blocks, small ? blocks + 1 : 1, [&](i64 task) {
    const i64 top = task * block, count = std::min(block, height - top);
    float* result = out.data() + top * width;
    for (i64 i = 0; i < count; ++i) {
      bias ? std::copy_n(bias->data(), width, result + i * width)
           : std::fill_n(result + i * width, width, 0.0f);
    }
    float slab[16 * kRowStep * kDepth];
    for (i64 from = 0; from < depth; from += kDepth) {
      const i64 deep = std::min(kDepth, depth - from);
      Strided<float> factor{a.data() + top * a_row + from * a_step, a_row, a_step};
      if (transpose_a) {
        for (i64 k = 0; k < deep; ++k)
          std::copy_n(factor.data + k * a_step, count, slab + k * count);
        factor = {slab, 1, count};
      }
      for (i64 panel = 0; panel < panels; ++panel) {
        simd<float>().accumulate({result + panel * kWidth, width, nullptr, count}, factor,
                                 {packed[panel * depth + from].values, kWidth, nullptr, deep},
                                 std::min(kWidth, width - panel * kWidth));
      }
    }
  });
  return results(out);
}

Export exported([](nb::module_& m) { m.def("matmul", matmul); });

}  // namespace
}  // namespace polo

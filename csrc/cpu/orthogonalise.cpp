// Newton-Schulz steps on some matrices. torch_polo/ops/orthogonalise.py gives the formula.
#include <nanobind/stl/vector.h>

#include <cmath>

#include "cpu/matrix.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

struct Workspace {
  Matrix x, next, gram, factor;
};

void orthogonalise(const In<float>& matrix, i64 steps, float a, float b, float c, float eps,
                   float* out) {
  const i64 height = std::min(rows(matrix), columns(matrix));
  const i64 width = std::max(rows(matrix), columns(matrix));
  const bool is_wide = rows(matrix) < columns(matrix);
  const auto place = [&](i64 j, i64 i) { return is_wide ? i * width + j : j * height + i; };
  // The tall form is kept, so that all three products read rows of `height` numbers.
  auto& [x, next, gram, factor] = scratch<Workspace>();
  float squares;
  simd<float>().dots(matrix.data(), {matrix.data(), 0, nullptr, 1}, height * width, &squares);
  const float scale = 1 / (std::sqrt(squares) + eps);
  x.shape(width, height);
  for (i64 j = 0; j < width; ++j) {
    for (i64 i = 0; i < height; ++i) x[j][i] = scale * matrix.data()[place(j, i)];
  }
  for (i64 step = 0; step < steps; ++step) {
    gram.zeros(height, height), factor.zeros(height, height), next.zeros(width, height);
    simd<float>().accumulate({gram[0], height, nullptr, height}, {x[0], 1, height},
                             {x[0], height, nullptr, width}, height);
    factor.add_product(gram, height, gram[0], height);
    for (i64 i = 0; i < height * height; ++i) factor[0][i] = c * factor[0][i] + b * gram[0][i];
    for (i64 i = 0; i < height; ++i) factor[i][i] += a;
    next.add_product(x, height, factor[0], height);
    std::swap(x, next);
  }
  for (i64 j = 0; j < width; ++j) {
    for (i64 i = 0; i < height; ++i) out[place(j, i)] = x[j][i];
  }
}

// Returns the results one after another.
nb::tuple newton_schulz(const std::vector<In<float>>& matrices, i64 steps, float a, float b,
                        float c, float eps) {
  std::vector<i64> start{0};
  for (const auto& matrix : matrices) start.push_back(start.back() + matrix.size());
  Out<float> out(start.back());
  parallel_for(static_cast<i64>(matrices.size()), 1, [&](i64 i) {
    orthogonalise(matrices[i], steps, a, b, c, eps, out.data() + start[i]);
  });
  return results(out);
}

Export exported([](nb::module_& m) { m.def("newton_schulz", newton_schulz); });

}  // namespace
}  // namespace polo

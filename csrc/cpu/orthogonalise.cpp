// Newton-Schulz steps on a wide matrix. torch_polo/ops/orthogonalise.py gives the formula.
#include "binding.h"
#include "cpu/matrix.h"

namespace polo {
namespace {

nb::tuple newton_schulz(In<float> matrix, i64 steps, float a, float b, float c) {
  const i64 height = rows(matrix), width = columns(matrix);
  // The tall form is kept, so that all three products read rows of `height` numbers.
  Matrix x, next, gram, factor;
  x.shape(width, height);
  for (i64 i = 0; i < height; ++i) {
    for (i64 j = 0; j < width; ++j) x[j][i] = matrix.data()[i * width + j];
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
  Out<float> out(height, width);
  for (i64 i = 0; i < height; ++i) {
    for (i64 j = 0; j < width; ++j) out[i * width + j] = x[j][i];
  }
  return results(out);
}

Export exported([](nb::module_& m) { m.def("newton_schulz", newton_schulz); });

}  // namespace
}  // namespace polo

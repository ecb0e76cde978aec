// A step of Adam on some rows of an embedding table, in place and in one pass.
#include <cmath>

#include "cpu/parallel.h"

namespace polo {
namespace {

template <typename T>
nb::tuple adam_rows(InOut<T> weight, InOut<T> mean, InOut<T> square, In<i64> ids, In<T> grad,
                    double scale, double step_size, double beta1, double beta2, double eps) {
  const i64 dim = columns(weight);
  const T by = T(scale), size = T(step_size), b1 = T(beta1), b2 = T(beta2), tiny = T(eps);
  parallel_for(rows(ids), 256, [=](i64 i) {
    const i64 start = ids.data()[i] * dim;
    T* __restrict w = weight.data() + start, * __restrict m = mean.data() + start;
    T* __restrict v = square.data() + start;
    const T* __restrict g = grad.data() + i * dim;
    for (i64 d = 0; d < dim; ++d) {
      // Squares of tinier gradients would be denormal numbers, which are slow.
      const T scaled = by * g[d], x = std::abs(scaled) < T(1e-15) ? 0 : scaled;
      m[d] = b1 * m[d] + (1 - b1) * x;
      v[d] = b2 * v[d] + (1 - b2) * x * x;
      w[d] -= size * m[d] / (std::sqrt(v[d]) + tiny);
    }
  });
  return results();
}

Export exported([](nb::module_& m) {
  m.def("adam_rows", adam_rows<float>);
  m.def("adam_rows", adam_rows<double>);
});

}  // namespace
}  // namespace polo

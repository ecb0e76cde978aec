// A step of Adam on some rows of an embedding table, in place and in one pass.
#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"

namespace polo {
namespace {

constexpr i64 kAhead = 4;  // rows that are prefetched

template <typename T>
nb::tuple adam_rows(InOut<T> weight, InOut<T> mean, InOut<T> square, In<i64> ids, In<T> grad,
                    double scale, double step_size, double beta1, double beta2, double eps) {
  const i64 dim = columns(weight);
  const AdamStep<T> step{T(scale), T(step_size), T(beta1), T(beta2), T(eps)};
  const auto adam = simd<T>().adam;
  parallel_for(rows(ids), 256, [=](i64 i) {
    const i64 ahead = ids.data()[std::min(i + kAhead, rows(ids) - 1)] * dim;
    for (const T* table : {weight.data(), mean.data(), square.data()}) {
      for (i64 d = 0; d < dim; d += 64 / sizeof(T)) __builtin_prefetch(table + ahead + d);
    }
    const i64 at = ids.data()[i] * dim;
    adam(weight.data() + at, mean.data() + at, square.data() + at, grad.data() + i * dim, step,
         dim);
  });
  return results();
}

Export exported([](nb::module_& m) {
  m.def("adam_rows", adam_rows<float>);
  m.def("adam_rows", adam_rows<double>);
});

}  // namespace
}  // namespace polo

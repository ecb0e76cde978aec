// The ranker's scores, loss and gradient, in one pass over each query's candidates.
#include <cmath>

#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"

namespace polo {
namespace {

// Consecutive candidates of one cell, which share a row of weights.
template <typename Visit>
void for_each_run(const i64* cell, i64 begin, i64 end, const Visit& visit) {
  for (i64 from = begin, to = begin; from < end; from = to) {
    while (to < end && cell[to] == cell[from]) ++to;
    visit(cell[from], from, to - from);
  }
}

nb::tuple softmax_loss(In<i64> ptr, In<i64> cell, In<float> dense, In<float> weight,
                       In<float> counted, In<float> log_times, In<bool> answer) {
  const i64 queries = rows(ptr) - 1, size = rows(dense), dim = columns(dense);
  const i64 parts = std::min<i64>(num_threads(), 1 + size / 4096), cells = weight.size();
  Out<float> score(size), error(size), loss(queries), grad(rows(weight), dim);
  std::vector<float> spare((parts - 1) * cells);
  grad.fill(0);
  const auto& vector = simd<float>();
  // Each thread takes a fixed range, so that the sums repeat exactly.
  parallel_for(parts, 1, [&](i64 part) {
    float* sums = part ? spare.data() + (part - 1) * cells : grad.data();
    std::vector<float> logit, share;
    for (i64 q = queries * part / parts; q < queries * (part + 1) / parts; ++q) {
      const i64 begin = ptr.data()[q], end = ptr.data()[q + 1], count = end - begin;
      const bool* is_answer = answer.data() + begin;
      float *s = score.data() + begin, *e = error.data() + begin;
      loss[q] = 0;
      if (std::none_of(is_answer, is_answer + count, [](bool is) { return is; })) {
        std::fill_n(s, count, 0.0f), std::fill_n(e, count, 0.0f);
        continue;
      }
      for_each_run(cell.data(), begin, end, [&](i64 row, i64 from, i64 length) {
        vector.dots(weight.data() + row * dim, {dense.data() + from * dim, dim, nullptr, length},
                    dim, score.data() + from);
      });
      logit.resize(count + kPadding), share.resize(count + kPadding);
      for (i64 j = 0; j < count; ++j) {
        s[j] += counted.data()[begin + j];
        logit[j] = is_answer[j] ? kMasked : std::max(s[j] + log_times.data()[begin + j], kMasked);
      }
      const i64 whole[] = {0, count};
      float log_total, entropy, missed = 0;
      vector.softmax(logit.data(), share.data(), whole, 1, &log_total, &entropy);
      for (i64 j = 0; j < count; ++j) {
        if (!is_answer[j]) continue;
        const float margin = log_total - s[j], small = std::exp(-std::abs(margin));
        loss[q] += std::max(margin, 0.0f) + std::log1p(small);
        e[j] = -(margin > 0 ? 1 : small) / (1 + small);
        missed -= e[j];
      }
      for (i64 j = 0; j < count; ++j) {
        // Smaller errors would make denormal products, which are slow.
        const float value = is_answer[j] ? e[j] : share[j] * missed;
        e[j] = std::abs(value) < 1e-20f ? 0 : value;
      }
      for_each_run(cell.data(), begin, end, [&](i64 row, i64 from, i64 length) {
        vector.accumulate({sums + row * dim, 0, nullptr, 1}, {error.data() + from, 0, 1},
                          {dense.data() + from * dim, dim, nullptr, length}, dim);
      });
    }
  });
  for (i64 i = 0; i < (parts - 1) * cells; ++i) grad[i % cells] += spare[i];
  return results(score, loss, error, grad);
}

Export exported([](nb::module_& m) { m.def("softmax_loss", softmax_loss); });

}  // namespace
}  // namespace polo

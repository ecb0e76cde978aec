// The ranker's passes over its dense features.
#include <nanobind/stl/vector.h>

#include "cpu/parallel.h"

namespace polo {
namespace {

constexpr i64 kRows = 128;  // a task's, which stay in the L1 cache

// Calls `body(first, end)` on ranges that cover `count` rows.
template <typename Body>
void for_rows(i64 count, const Body& body) {
  parallel_for((count + kRows - 1) / kRows, 64,
               [&](i64 part) { body(part * kRows, std::min(count, (part + 1) * kRows)); });
}

nb::tuple join_columns(std::vector<In<float>> blocks, std::vector<bool> turned, Maybe<i64> index) {
  struct Column {
    const float* values;
    i64 stride;
  };
  std::vector<Column> all;
  const i64 given = turned[0] ? columns(blocks[0]) : rows(blocks[0]);
  for (std::size_t b = 0; b < blocks.size(); ++b) {
    const i64 own = turned[b] ? rows(blocks[b]) : columns(blocks[b]);
    for (i64 c = 0; c < own; ++c) {
      all.push_back({blocks[b].data() + (turned[b] ? c * given : c), turned[b] ? 1 : own});
    }
  }
  const i64 width = static_cast<i64>(all.size()), count = index ? rows(*index) : given;
  const i64* chosen = data_or_null(index);
  Out<float> out(count, width);
  float* const to = out.data();
  for_rows(count, [&](i64 first, i64 end) {
    for (i64 c = 0; c < width; ++c) {
      const auto [values, stride] = all[c];
      for (i64 i = first; i < end; ++i)
        to[i * width + c] = values[(chosen ? chosen[i] : i) * stride];
    }
  });
  return results(out);
}

nb::tuple subtract_rows(InOut<float> x, In<float> table, In<i64> row) {
  const i64 width = columns(x);
  for_rows(rows(x), [&](i64 first, i64 end) {
    for (i64 i = first; i < end; ++i) {
      float* own = x.data() + i * width;
      const float* other = table.data() + row.data()[i] * width;
      for (i64 c = 0; c < width; ++c) own[c] -= other[c];
    }
  });
  return results();
}

nb::tuple dot_rows(In<float> x, In<float> table, In<i64> row) {
  constexpr i64 kSums = 8;  // independent ones, which the compiler keeps in vectors
  const i64 width = columns(x);
  Out<float> out(rows(x));
  for_rows(rows(x), [&](i64 first, i64 end) {
    for (i64 i = first; i < end; ++i) {
      const float *own = x.data() + i * width, *other = table.data() + row.data()[i] * width;
      float sums[kSums] = {}, total = 0;
      i64 c = 0;
      for (; c + kSums <= width; c += kSums) {
        for (i64 s = 0; s < kSums; ++s) sums[s] += own[c + s] * other[c + s];
      }
      for (; c < width; ++c) total += own[c] * other[c];
      for (float sum : sums) total += sum;
      out[i] = total;
    }
  });
  return results(out);
}

Export exported([](nb::module_& m) {
  m.def("join_columns", join_columns);
  m.def("subtract_rows", subtract_rows);
  m.def("dot_rows", dot_rows);
});

}  // namespace
}  // namespace polo

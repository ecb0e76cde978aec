// The largest and the mean of a table's values over the relations that each candidate has.
#include "cpu/graph.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

nb::tuple pool_relations(const Graph& graph, In<i64> candidates, In<i64> hidden_triples,
                         In<float> table, In<i64> row) {
  const i64 queries = rows(candidates), width = columns(candidates);
  Out<float> largest(queries, width), mean(queries, width), pooled(queries, width);
  parallel_for(queries, 16, [&](i64 q) {
    const HiddenEdge hidden(graph, hidden_triples.data(), q);
    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      const i64 node = candidates.data()[i];
      largest[i] = mean[i] = pooled[i] = 0;
      if (node < 0) continue;
      const float* values = table.data() + row.data()[i] * graph.num_relations;
      const bool touched = hidden.may_touch(node);
      float peak = 0, sum = 0, count = 0;
      for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
        if (touched && !hidden.visible_length(graph, s, node, graph.rel[s])) continue;
        const float value = values[graph.rel[s]];
        peak = std::max(peak, value), sum += std::max(value, 0.0f), count += value >= 0;
      }
      largest[i] = peak, mean[i] = sum / std::max(count, 1.0f), pooled[i] = count;
    }
  });
  return results(largest, mean, pooled);
}

Export exported([](nb::module_& m) { m.def("pool_relations", pool_relations); });

}  // namespace
}  // namespace polo

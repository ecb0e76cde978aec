// How often a random walk from each source visits its candidates, whatever the relations.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

struct Workspace {
  SparseMap<float> now, next,
      sent;  // `sent`: what leaves a node along each of its edges, over all steps
};

nb::tuple spread_mass(const Graph& graph, In<i64> source, In<i64> candidates,
                      In<i64> hidden_triples, i64 steps, double decay, double cutoff) {
  const i64 queries = rows(source), width = columns(candidates);
  const i64* first_edge = graph.first_edges();
  Out<float> visits(queries, width);
  parallel_for(queries, 1, [&](i64 q) {
    const HiddenEdge hidden(graph, hidden_triples.data(), q);
    const auto runs = [&](i64 node, const auto& visit) {
      for_each_run(graph, first_edge, hidden, node, visit);
    };
    auto& w = scratch<Workspace>();
    w.now.reset(graph.num_nodes), w.sent.reset(graph.num_nodes);
    w.now[source.data()[q]] = 1;
    for (i64 step = 1; step <= steps; ++step) {
      w.next.reset(graph.num_nodes);
      for (i64 node : w.now.keys()) {
        i64 degree = 0;
        runs(node, [&](const i32* first, const i32* last) { degree += last - first; });
        if (!degree) continue;
        const float share =
            static_cast<float>(decay) * w.now.get(node) / static_cast<float>(degree);
        w.sent[node] += share;
        if (step == steps || share < static_cast<float>(cutoff)) continue;
        runs(node, [&](const i32* first, const i32* last) {
          for (; first != last; ++first) w.next[*first] += share;
        });
      }
      std::swap(w.now, w.next);
    }
    // Candidates collect from their neighbours, so even the mass under the cutoff reaches them.
    const float* sent = &w.sent.get(0);
    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      float sums[4] = {};
      if (const i64 node = candidates.data()[i]; node >= 0) {
        runs(node, [&](const i32* first, const i32* last) {
          for (; last - first >= 4; first += 4) {
            for (int j = 0; j < 4; ++j) sums[j] += sent[first[j]];
          }
          for (; first != last; ++first) sums[0] += sent[*first];
        });
      }
      visits[i] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
  });
  return results(visits);
}

Export exported([](nb::module_& m) { m.def("spread_mass", spread_mass); });

}  // namespace
}  // namespace polo

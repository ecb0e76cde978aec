// Where a random walk from each source stands after two to five steps, whatever the relations.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

constexpr i64 kFirstStep = 2, kLanes = 4;
typedef float BySteps __attribute__((vector_size(4 * kLanes)));

struct Sent {
  BySteps share;  // what leaves a node along each of its edges
};

struct Workspace {
  SparseMap<float> now, next;
  SparseMap<Sent> sent;
};

nb::tuple spread_mass(const Graph& graph, In<i64> source, In<i64> candidates,
                      In<i64> hidden_triples, double cutoff) {
  const i64 queries = rows(source), width = columns(candidates);
  const i64* first_edge = graph.first_edges();
  Out<float> visits(queries, width, kLanes);
  parallel_for(queries, 1, [&](i64 q) {
    const HiddenEdge hidden(graph, hidden_triples.data(), q);
    const auto runs = [&](i64 node, const auto& visit) {
      for_each_run(graph, first_edge, hidden, node, visit);
    };
    auto& w = scratch<Workspace>();
    w.now.reset(graph.num_nodes), w.sent.reset(graph.num_nodes);
    w.now[source.data()[q]] = 1;
    for (i64 lane = 1 - kFirstStep; lane < kLanes; ++lane) {
      w.next.reset(graph.num_nodes);
      for (i64 node : w.now.keys()) {
        i64 degree = 0;
        runs(node, [&](const i32* first, const i32* last) { degree += last - first; });
        if (!degree) continue;
        const float share = w.now.get(node) / static_cast<float>(degree);
        if (lane >= 0) w.sent[node].share[lane] = share;
        if (lane + 1 == kLanes || share < static_cast<float>(cutoff)) continue;
        runs(node, [&](const i32* first, const i32* last) {
          for (; first != last; ++first) w.next[*first] += share;
        });
      }
      std::swap(w.now, w.next);
    }
    // Candidates collect from their neighbours, so even the mass under the cutoff reaches them.
    const Sent* sent = &w.sent.get(0);
    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      BySteps sum{}, other{};  // two chains of additions hide each other's latency
      if (const i64 node = candidates.data()[i]; node >= 0) {
        runs(node, [&](const i32* first, const i32* last) {
          for (; last - first >= 2; first += 2) {
            sum += sent[first[0]].share, other += sent[first[1]].share;
          }
          if (first != last) sum += sent[*first].share;
        });
      }
      sum += other;
      std::memcpy(visits.data() + i * kLanes, &sum, sizeof sum);
    }
  });
  return results(visits);
}

Export exported([](nb::module_& m) { m.def("spread_mass", spread_mass); });

}  // namespace
}  // namespace polo

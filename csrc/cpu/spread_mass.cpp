// How often a random walk from each source visits its candidates, whatever the relations.
#include "cpu/graph.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

// Positive values by node, and the nodes that have one.
struct Masses {
  std::vector<float> at;
  std::vector<i32> nodes;
  i64 size = 0;

  void reset(i64 num_nodes) {
    for (i64 i = 0; i < size; ++i) at[nodes[i]] = 0;
    size = 0;
    if (static_cast<i64>(at.size()) < num_nodes) at.resize(num_nodes), nodes.resize(num_nodes + 1);
  }

  // Whether a node is new is hard to predict, so it is listed without a branch.
  void add(const i32* first, const i32* last, float mass) {
    float* values = at.data();
    i32* next = nodes.data() + size;
    for (; first != last; ++first) {
      const float before = values[*first];
      *next = *first, next += before == 0;
      values[*first] = before + mass;
    }
    size = next - nodes.data();
  }
};

struct Workspace {
  Masses now, next, sent;  // `sent`: what leaves a node along each of its edges, over all steps
};

// Calls `visit(first, last)` on runs of `node`'s neighbours that leave out the hidden edges.
template <typename Visit>
void for_each_run(const Csr& graph, const i64* first_edge, const HiddenEdge& hidden, i64 node,
                  const Visit& visit) {
  const i32* from = graph.col + first_edge[node];
  if (hidden.may_touch(node)) {
    for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
      const i64 blocked = hidden.blocked(node, graph.rel[s]);
      const i64 edge = blocked < 0 ? -1 : graph.find_edge(s, blocked);
      if (blocked != kAll && edge < 0) continue;
      visit(from, graph.col + (edge < 0 ? graph.segptr[s] : edge));
      from = graph.col + (edge < 0 ? graph.segptr[s + 1] : edge + 1);
    }
  }
  visit(from, graph.col + first_edge[node + 1]);
}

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
    const i32 start = static_cast<i32>(source.data()[q]);
    w.now.add(&start, &start + 1, 1);
    for (i64 step = 1; step <= steps; ++step) {
      w.next.reset(graph.num_nodes);
      for (const i32 *node = w.now.nodes.data(), *end = node + w.now.size; node != end; ++node) {
        i64 degree = 0;
        runs(*node, [&](const i32* first, const i32* last) { degree += last - first; });
        if (!degree) continue;
        const float share =
            static_cast<float>(decay) * w.now.at[*node] / static_cast<float>(degree);
        w.sent.add(node, node + 1, share);
        if (step == steps || share < static_cast<float>(cutoff)) continue;
        runs(*node, [&](const i32* first, const i32* last) { w.next.add(first, last, share); });
      }
      std::swap(w.now, w.next);
    }
    // Candidates collect from their neighbours, so even the mass under the cutoff reaches them.
    const float* sent = w.sent.at.data();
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

// Splits each metapath's share over its paths between two nodes, and sums it at the nodes between.
//
// With f_i(v) the damped count of the first i steps from the source to v, and b_i(v) that of the
// remaining steps from v to the target, the share that passes v after i steps is
//   share * f_i(v) * b_i(v) / b_0(source).
#include "cpu/damping.h"
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

struct Reached {
  i64 node;
  double weight;
};
using Level = std::vector<Reached>;

struct Stepper {
  const Csr& graph;
  const float* damping;
  HiddenEdge hidden;

  // The damped counts one step on from `level`. They last until this thread's next call.
  const SparseMap<double>& operator()(const Level& level, i64 relation) const {
    auto& sums = scratch<SparseMap<double>>();
    sums.reset(graph.num_nodes);
    for (const Reached& from : level) {
      const i64 segment = graph.find_segment(from.node, relation);
      const i64 blocked = hidden.blocked(from.node, relation);
      if (segment < 0 || blocked == kAll) continue;
      const double weight = from.weight * undamp(graph, hidden, from.node, relation);
      for (i64 e = graph.segptr[segment]; e < graph.segptr[segment + 1]; ++e) {
        if (graph.col[e] != blocked) sums[graph.col[e]] += weight * damping[e];
      }
    }
    for (i64 to : sums.keys()) sums[to] *= undamp(graph, hidden, to, graph.inverse[relation]);
    return sums;
  }
};

// The flow of one metapath. A node is listed once for each hop at which it lies on a path.
Level split_share(const Stepper& step, i64 source, i64 target, const i64* body, i64 length,
                  double share) {
  if (length < 2) return {};
  std::vector<Level> forward(length);
  forward[0] = {{source, 1.0}};
  for (i64 i = 1; i < length; ++i) {
    const auto& sums = step(forward[i - 1], body[i - 1]);
    for (i64 node : sums.keys()) {
      if (node != source) forward[i].push_back({node, sums.get(node)});
    }
  }

  Level backward{{target, 1.0}}, flow;
  for (i64 i = length - 1; i >= 0; --i) {
    const auto& sums = step(backward, step.graph.inverse[body[i]]);
    backward.clear();
    for (const Reached& at : forward[i]) {
      const double onward = sums.get(at.node);
      if (!(onward * at.weight > 0)) continue;
      backward.push_back({at.node, onward});
      if (i > 0) flow.push_back({at.node, at.weight * onward});
    }
  }
  if (backward.empty()) return {};
  for (Reached& at : flow) at.weight *= share / backward[0].weight;
  return flow;
}

nb::tuple node_flow(const Graph& graph, i64 source, i64 target, Maybe<i64> hidden,
                    In<i64> metapaths, In<double> share) {
  const Stepper step{graph, graph.damping(), {graph, data_or_null(hidden), 0}};
  const i64 hops = columns(metapaths);
  std::vector<Level> flows(rows(metapaths));
  parallel_for(rows(metapaths), 1, [&](i64 m) {
    if (share.data()[m] == 0) return;
    const i64* body = metapaths.data() + m * hops;
    const i64 length = std::find(body, body + hops, -1) - body;
    flows[m] = split_share(step, source, target, body, length, share.data()[m]);
  });
  return results(gather_field(flows, &Reached::node), gather_field(flows, &Reached::weight));
}

Export exported([](nb::module_& m) { m.def("node_flow", node_flow); });

}  // namespace
}  // namespace polo

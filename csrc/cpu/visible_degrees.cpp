// Nodes' numbers of neighbours under a relation, each without what its triple hides.
#include "cpu/graph.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

nb::tuple visible_degrees(const Graph& graph, In<i64> node, In<i64> relation, In<i64> hidden) {
  Out<i64> degree(rows(node));
  parallel_for(rows(node), 4096, [&](i64 i) {
    const i64 own = node.data()[i], step = relation.data()[i];
    const HiddenEdge edge(graph, hidden.data(), i);
    degree[i] = own < 0 || step < 0 ? 0 : visible_degree(graph, edge, own, step);
  });
  return results(degree);
}

Export exported([](nb::module_& m) { m.def("visible_degrees", visible_degrees); });

}  // namespace
}  // namespace polo

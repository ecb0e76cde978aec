// Finds the segment of each (node, relation), or the edge of each (node, relation, target).
#include "cpu/graph.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

nb::tuple lookup(const Graph& graph, In<i64> node, In<i64> relation, Maybe<i64> target) {
  Out<i64> found(rows(node));
  parallel_for(rows(node), 4096, [&](i64 i) {
    const i64 from = node.data()[i];
    const i64 segment = from < 0 ? -1 : graph.find_segment(from, relation.data()[i]);
    found[i] = target ? graph.find_edge(segment, target->data()[i]) : segment;
  });
  return results(found);
}

Export exported([](nb::module_& m) { m.def("lookup", lookup); });

}  // namespace
}  // namespace polo

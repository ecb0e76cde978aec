// Finds the segment of each (node, relation), or the edge of each (node, relation, target).
// A node may have a row of targets. The result is flat.
#include "cpu/graph.h"
#include "cpu/parallel.h"

namespace polo {
namespace {

nb::tuple lookup(const Graph& graph, In<i64> node, In<i64> relation, Maybe<i64> target) {
  const i64 each = target && target->ndim() == 2 ? columns(*target) : 1;
  Out<i64> found(rows(node) * each);
  parallel_for(rows(node), 1 + 4096 / (each + 1), [&](i64 i) {
    const i64 from = node.data()[i];
    const i64 segment = from < 0 ? -1 : graph.find_segment(from, relation.data()[i]);
    for (i64 j = i * each; j < (i + 1) * each; ++j) {
      found[j] = target ? graph.find_edge(segment, target->data()[j]) : segment;
    }
  });
  return results(found);
}

Export exported([](nb::module_& m) { m.def("lookup", lookup); });

}  // namespace
}  // namespace polo

// Each query's distinct candidates, without those that cannot answer it or are known to.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

nb::tuple sift_candidates(const Graph& graph, In<i64> node, In<i64> bounds, In<i64> known,
                          In<i64> hidden) {
  const i64 width = columns(node);
  Out<i64> kept(rows(node), width);
  parallel_for(rows(node), 16, [&](i64 q) {
    const i64 *range = bounds.data() + 3 * q, source = known.data()[2 * q];
    const i64 relation = known.data()[2 * q + 1];
    const i64 blocked = HiddenEdge(graph, hidden.data(), q).blocked(source, relation);
    i64 segment = source < 0 || blocked == kAll ? -1 : graph.find_segment(source, relation);
    auto& dropped = scratch<SparseMap<i32>>();
    dropped.reset(graph.num_nodes);
    if (segment >= 0 && graph.length(segment) <= kSearch * width) {
      for (i64 e = graph.segptr[segment]; e < graph.segptr[segment + 1]; ++e) {
        if (graph.col[e] != blocked) dropped[graph.col[e]] = 1;
      }
      segment = -1;
    }
    i64* next = kept.data() + q * width;
    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      const i64 own = node.data()[i];
      if (own < 0 || own < range[0] || own >= range[1] || own == range[2]) continue;
      if (dropped.contains(own) || (own != blocked && graph.find_edge(segment, own) >= 0)) continue;
      dropped[own] = 1, *next++ = own;
    }
    std::fill(next, kept.data() + (q + 1) * width, -1);
  });
  return results(kept);
}

Export exported([](nb::module_& m) { m.def("sift_candidates", sift_candidates); });

}  // namespace
}  // namespace polo

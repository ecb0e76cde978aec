// Each candidate's degrees, and how it is joined to its query's source, hidden edges aside.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

i64 hidden_degree(const Csr& graph, const HiddenEdge& hidden, i64 node) {
  if (!hidden.may_touch(node)) return 0;
  const auto lost = [&](i64 relation) {
    return visible_degree(graph, {}, node, relation) -
           visible_degree(graph, hidden, node, relation);
  };
  const i64 mirrored = hidden.inverse == hidden.relation ? 0 : lost(hidden.inverse);
  return lost(hidden.relation) + mirrored;
}

nb::tuple describe_candidates(const Graph& graph, In<i64> source, In<i64> relation,
                              In<i64> candidates, In<i64> hidden_triples) {
  const i64 queries = rows(source), width = columns(candidates);
  const i64* first_edge = graph.first_edges();
  Out<i64> answers(queries, width), degree(queries, width);
  Out<bool> adjacent(queries, width);
  parallel_for(queries, 16, [&](i64 q) {
    const HiddenEdge hidden(graph, hidden_triples.data(), q);
    const i64 from = source.data()[q], asked = relation.data()[q];
    const i64* own = candidates.data() + q * width;
    auto& joined = scratch<SparseMap<i32>>();
    joined.reset(graph.num_nodes);
    for (i64 s = graph.rowptr[from]; s < graph.rowptr[from + 1]; ++s) {
      const i64 blocked = hidden.blocked(from, graph.rel[s]);
      if (blocked == kAll) continue;
      if (graph.length(s) > kSearch * width) {
        for (const i64* node = own; node != own + width; ++node) {
          if (*node != blocked && graph.find_edge(s, *node) >= 0) joined[*node] = 1;
        }
        continue;
      }
      for (i64 e = graph.segptr[s]; e < graph.segptr[s + 1]; ++e) {
        if (graph.col[e] != blocked) joined[graph.col[e]] = 1;
      }
    }
    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      const i64 node = candidates.data()[i];
      answers[i] = node < 0 ? 0 : visible_degree(graph, hidden, node, graph.inverse[asked]);
      degree[i] =
          node < 0 ? 0
                   : first_edge[node + 1] - first_edge[node] - hidden_degree(graph, hidden, node);
      adjacent[i] = node >= 0 && joined.contains(node);
    }
  });
  return results(answers, degree, adjacent);
}

Export exported([](nb::module_& m) { m.def("describe_candidates", describe_candidates); });

}  // namespace
}  // namespace polo

// The visible edges, of any relation, that join each source directly to its candidates.
#include <utility>

#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

constexpr i64 kBlock = 1024;  // candidates whose links share a list

struct Link {
  i64 slot, relation;
};

struct Workspace {
  SparseMap<i32> first;   // by node: 1 + its first column
  std::vector<i32> next;  // by column: 1 + the next column of the same node, or 0
};

nb::tuple find_links(const Graph& graph, In<i64> source, In<i64> candidates,
                     In<i64> hidden_triples) {
  const i64 queries = rows(source), width = columns(candidates);
  const i64 grain = 1 + kBlock / (1 + width);
  std::vector<std::vector<Link>> links((queries + grain - 1) / grain);
  parallel_for(static_cast<i64>(links.size()), 1, [&](i64 block) {
    auto& w = scratch<Workspace>();
    w.next.resize(width);
    for (i64 q = block * grain; q < std::min(queries, (block + 1) * grain); ++q) {
      const HiddenEdge hidden(graph, hidden_triples.data(), q);
      const i64 from = source.data()[q], *own = candidates.data() + q * width;
      w.first.reset(graph.num_nodes);
      for (i64 j = width - 1; j >= 0; --j) {
        if (own[j] >= 0) w.next[j] = std::exchange(w.first[own[j]], static_cast<i32>(j + 1));
      }
      for (i64 s = graph.rowptr[from]; s < graph.rowptr[from + 1]; ++s) {
        const auto add = [&](i64 node) {
          for (i64 j = w.first.get(node); j; j = w.next[j - 1]) {
            if (hidden.hides(from, graph.rel[s], node)) return;
            links[block].push_back({q * width + j - 1, graph.rel[s]});
          }
        };
        if (graph.length(s) > kSearch * width) {
          for (i64 node : w.first.keys()) {
            if (graph.find_edge(s, node) >= 0) add(node);
          }
        } else {
          for (i64 e = graph.segptr[s]; e < graph.segptr[s + 1]; ++e) add(graph.col[e]);
        }
      }
    }
  });
  return results(gather_field(links, &Link::slot), gather_field(links, &Link::relation));
}

Export exported([](nb::module_& m) { m.def("find_links", find_links); });

}  // namespace
}  // namespace polo

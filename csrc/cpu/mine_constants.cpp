// For each head(X, constant), finds the single edges at X that best predict it.
#include <tuple>

#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

struct Tally {
  i32 relation = 0, end = 0;
  i32 support = 0;
  i32 own = 0;  // nodes that satisfy the body through their head edge alone
};

struct Found {
  i64 query, relation, end, support, count;
  double score;
};

nb::tuple mine_constants(const Graph& graph, In<i64> head, In<i64> constant, i64 min_support,
                         double min_score, double unseen, In<i64> limit) {
  const i64* back = graph.back_segments();
  const i64 num_segments = graph.num_segments();
  std::vector<i64> nodes_with(graph.num_relations);
  for (i64 s = 0; s < num_segments; ++s) ++nodes_with[graph.rel[s]];

  std::vector<std::vector<Found>> found(rows(head));
  parallel_for(rows(head), 1, [&](i64 q) {
    const i64 h = head.data()[q], c = constant.data()[q], inverse = graph.inverse[h];
    const i64 members = graph.find_segment(c, inverse);
    if (members < 0 || graph.length(members) < min_support) return;

    // The nodes that satisfy a body `relation(X, end)` are one segment of `end`, which so serves as
    // that body's id. Bodies that end anywhere are numbered after the segments.
    auto& tallies = scratch<SparseMap<Tally>>();
    tallies.reset(num_segments + graph.num_relations);
    auto count = [&](i64 body, i32 relation, i32 end, bool own) {
      Tally& tally = tallies[body];
      tally.relation = relation, tally.end = end;
      ++(own ? tally.own : tally.support);
    };
    for (i64 m = graph.segptr[members]; m < graph.segptr[members + 1]; ++m) {
      const i64 x = graph.col[m];
      for (i64 s = graph.rowptr[x]; s < graph.rowptr[x + 1]; ++s) {
        const i32 relation = graph.rel[s];
        const bool has_own = relation == h || (relation == inverse && x == c);
        count(num_segments + relation, relation, -1, has_own && graph.length(s) == 1);
        for (i64 e = graph.segptr[s]; e < graph.segptr[s + 1]; ++e) {
          count(back[e], relation, graph.col[e], has_own && graph.col[e] == c);
        }
      }
    }

    auto& rules = scratch<std::vector<Found>>();
    rules.clear();
    for (i64 body : tallies.keys()) {
      const Tally& tally = tallies.get(body);
      if (tally.support < min_support) continue;
      const i64 size =
          (tally.end < 0 ? nodes_with[tally.relation] : graph.length(body)) - tally.own;
      const double score = tally.support / (static_cast<double>(size) + unseen);
      if (score >= min_score)
        rules.push_back({q, tally.relation, tally.end, tally.support, size, score});
    }
    const auto cut = rules.begin() + std::min(limit.data()[q], static_cast<i64>(rules.size()));
    std::partial_sort(rules.begin(), cut, rules.end(), [](const Found& a, const Found& b) {
      return std::tie(b.score, a.relation, a.end) < std::tie(a.score, b.relation, b.end);
    });
    found[q].assign(rules.begin(), cut);
  });
  return results(gather_field(found, &Found::query), gather_field(found, &Found::relation),
                 gather_field(found, &Found::end), gather_field(found, &Found::support),
                 gather_field(found, &Found::count));
}

Export exported([](nb::module_& m) { m.def("mine_constants", mine_constants); });

}  // namespace
}  // namespace polo

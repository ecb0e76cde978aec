// A whole merged beam search, the policy's network included.
#include "cpu/merged.h"
#include "cpu/walker.h"

namespace polo {
namespace {

void search(Walker& walker, Ends& ends, i64 hops, i64 width, double cutoff) {
  for (i64 hop = 0; hop < hops && walker.level(hop).size(); ++hop) {
    const Level& at = walker.level(hop);
    Flow flow(walker.score(hop));
    for (i64 i = 0; i < at.size(); ++i) {
      if (hop + 1 == hops) {
        ends.finish(flow, i, at.node[i], at.mass[i], cutoff);
      } else {
        const Stay stay = flow.branch(i, at.prefix[i], at.mass[i], cutoff, kEverything);
        if (hop) ends.add(at.node[i], at.mass[i] * stay.prob);
      }
    }
    if (hop + 1 < hops) walker.advance(hop, flow.branches, heaviest_states(flow, width, false));
  }
}

nb::tuple search_merged(POLO_WALKER_PARAMETERS, In<i64> bounds, In<i64> known, In<i64> given,
                        i64 hops, i64 width, i64 k, double cutoff) {
  const Network net(weights, node_emb, projection);
  const i64 queries = rows(source), listed = columns(given), size = listed + k;
  Out<i64> nodes(queries, size);
  Out<float> log_mass(queries, size);
  parallel_for(queries, 1, [&](i64 q) {
    Walker walker(graph, net, POLO_START(q), hops);
    Ends ends(graph, bounds.data() + 2 * q);
    search(walker, ends, hops, width, cutoff);
    ends.report(given.data() + q * listed, listed, known.data() + 3 * q, k, nodes.data() + q * size,
                log_mass.data() + q * size);
  });
  return results(nodes, log_mass);
}

Export exported([](nb::module_& m) { m.def("search_merged", search_merged); });

}  // namespace
}  // namespace polo

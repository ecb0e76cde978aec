// One step of a guided walk.
#include "cpu/guide.h"

namespace polo {
namespace {

struct Step {
  i64 parent, relation, neighbour;
  float correction;
};

nb::tuple expand_guided(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score, In<i64> prefix,
                        In<i64> goal, i64 hops_left, i64 width, i64 budget, i64 seed) {
  const auto policy = POLO_POLICY(float, false);
  const i64* first_edge = graph.first_edges();
  std::vector<std::vector<Step>> steps(rows(goal));
  parallel_for(rows(goal), 1, [&](i64 q) {
    const i64 first = ptr.data()[q], last = ptr.data()[q + 1];
    if (first == last) return;
    const Guide guide(graph, first_edge, policy.hidden_edge(first), goal.data()[q], hops_left,
                      budget);
    Flow flow(policy);
    for (i64 state = first; state < last; ++state) {
      const double log_mass = score.data()[state];
      guide.branch(flow, state, prefix.data()[state], std::exp(log_mass), hops_left);
    }
    for (const Sampled& child : guide.sample(flow, hops_left, width, mix(seed, q))) {
      const auto correction = static_cast<float>(std::log(child.mass / child.own));
      guide.for_each_step(flow, policy.node, child, [&](const Branch& branch, i64) {
        steps[q].push_back({branch.state, branch.relation, child.node, correction});
      });
    }
  });
  return results(gather_field(steps, &Step::parent), gather_field(steps, &Step::relation),
                 gather_field(steps, &Step::neighbour), gather_field(steps, &Step::correction));
}

Export exported([](nb::module_& m) { m.def("expand_guided", expand_guided); });

}  // namespace
}  // namespace polo

// One step of beam search under a two-level policy. Paths with one metapath and one end merge.
#include "cpu/merged.h"

namespace polo {
namespace {

struct Child {
  i64 parent, relation, neighbour;
  float score;
};

nb::tuple expand_merged(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score, In<i64> prefix,
                        i64 width, double cutoff) {
  const auto policy = POLO_POLICY(float, false);
  std::vector<std::vector<Child>> kept(rows(ptr) - 1);
  Out<float> stopped(policy.states);
  parallel_for(kept.size(), 1, [&](i64 q) {
    Flow flow(policy);
    for (i64 state = ptr.data()[q]; state < ptr.data()[q + 1]; ++state) {
      const double log_mass = score.data()[state];
      const Stay stay =
          flow.branch(state, prefix.data()[state], std::exp(log_mass), cutoff, kEverything);
      stopped[state] = score.data()[state] + stay.log_prob;
    }
    for (const Weighed& child : heaviest_states(flow, width, true)) {
      const Branch& branch = flow.branches[child.group];
      kept[q].push_back({branch.state, branch.relation, child.node, std::log(child.mass)});
    }
  });
  return results(gather_field(kept, &Child::parent), gather_field(kept, &Child::relation),
                 gather_field(kept, &Child::neighbour), gather_field(kept, &Child::score), stopped);
}

Export exported([](nb::module_& m) { m.def("expand_merged", expand_merged); });

}  // namespace
}  // namespace polo

// One step of beam search under a two-level policy. Paths with one metapath and one end merge.
#include "cpu/best.h"
#include "cpu/flow.h"

namespace polo {
namespace {

struct Child {
  float key;
  i64 branch, neighbour;
  i64 parent = 0, relation = 0;
  auto order() const { return std::tie(branch, neighbour); }
};

nb::tuple expand_merged(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score, In<i64> prefix,
                        i64 width, double cutoff) {
  const auto policy = POLO_POLICY(float, false);
  std::vector<std::vector<Child>> kept(rows(ptr) - 1);
  Out<float> stopped(policy.states);
  parallel_for(kept.size(), 1, [&](i64 q) {
    Flow flow(policy, score.data());
    for (i64 state = ptr.data()[q]; state < ptr.data()[q + 1]; ++state) {
      stopped[state] = flow.branch(state, prefix.data()[state], cutoff, kEverything);
    }
    Best<Child> best(width);
    const auto may_enter = [&](double mass) { return best.admits(static_cast<float>(mass)); };
    flow.merge(kEverything, may_enter, [&](i64 branch, i64 neighbour, double mass) {
      const float key = static_cast<float>(mass);
      if (key > 0 && best.admits(key)) best.push({key, branch, neighbour});
    });
    kept[q] = best.take();
    for (Child& child : kept[q]) {
      child.parent = flow.branches[child.branch].state;
      child.relation = flow.branches[child.branch].relation;
      child.key = std::log(child.key);
    }
  });
  return results(gather_field(kept, &Child::parent), gather_field(kept, &Child::relation),
                 gather_field(kept, &Child::neighbour), gather_field(kept, &Child::key), stopped);
}

Export exported([](nb::module_& m) { m.def("expand_merged", expand_merged); });

}  // namespace
}  // namespace polo

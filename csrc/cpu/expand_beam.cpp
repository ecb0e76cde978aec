// One step of beam search under a joint policy: each query keeps its most probable paths.
#include <tuple>

#include "cpu/actions.h"
#include "cpu/best.h"

namespace polo {
namespace {

struct Child {
  float key;
  i64 parent, relation, neighbour;
  auto order() const { return std::tie(parent, relation, neighbour); }
};

nb::tuple expand_beam(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score, i64 width) {
  const auto policy = POLO_POLICY(float, true);
  std::vector<std::vector<Child>> kept(rows(ptr) - 1);
  parallel_for(kept.size(), 1, [&](i64 q) {
    auto& a = scratch<Actions<float>>();
    Best<Child> best(width);
    for (i64 state = ptr.data()[q]; state < ptr.data()[q + 1]; ++state) {
      // No path is more probable than its start, so this skips nothing that could be kept.
      if (!best.admits(score.data()[state])) continue;
      if (state % 64 == 0) check_signals();
      a.start(policy, state);
      a.score_edges(0, a.edges);
      a.finish();
      for (i64 s = 0; s <= a.segments; ++s) {
        const float base = score.data()[state] + a.segment_log_prob[s];
        if (!is_open(base) || !best.admits(base)) continue;
        if (s == a.segments) {
          best.push({base, state, a.relation(s), a.node});
          continue;
        }
        for (i64 e = a.begin(s), end = a.begin(s + 1); e < end; ++e) {
          const float key = base + a.log_prob[e];
          if (best.admits(key) && is_open(key)) {
            best.push({key, state, a.relation(s), a.neighbours()[e]});
          }
        }
      }
    }
    kept[q] = best.take();
  });
  return results(gather_field(kept, &Child::parent), gather_field(kept, &Child::relation),
                 gather_field(kept, &Child::neighbour), gather_field(kept, &Child::key));
}

Export exported([](nb::module_& m) { m.def("expand_beam", expand_beam); });

}  // namespace
}  // namespace polo

// The log probability of given actions.
#include <limits>

#include "cpu/chosen.h"

namespace polo {
namespace {

template <typename T>
nb::tuple action_log_prob(POLO_POLICY_PARAMETERS(T), bool joint, In<i64> state, In<i64> relation,
                          In<i64> neighbour, bool /*sparse*/) {
  const auto policy = POLO_POLICY(T, joint);
  const Chosen chosen(state, relation, neighbour, policy.states);
  const Tiling tiling(policy, joint ? kTileStates : 1);
  Out<T> log_prob(rows(state));
  log_prob.fill(-std::numeric_limits<T>::infinity());

  parallel_for(tiling.tiles.size(), 16, [&](i64 index) {
    const Tile tile = tiling.tiles[index];
    const Actions<T>* scored =
        joint ? score_tile(policy, tile)
              : chosen.score_own_segments(policy, *tile.states, scratch<std::vector<i64>>());
    for (const Actions<T>* a = scored; a != scored + tile.size; ++a) {
      chosen.for_each(graph, *a, [&](i64 action, i64 segment, i64 edge) {
        log_prob[action] = a->segment_log_prob[segment] + (edge < 0 ? 0 : a->log_prob[edge]);
      });
    }
  });
  return results(log_prob);
}

Export exported([](nb::module_& m) {
  m.def("action_log_prob", action_log_prob<float>);
  m.def("action_log_prob", action_log_prob<double>);
});

}  // namespace
}  // namespace polo

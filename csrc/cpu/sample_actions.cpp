// Scores whole neighbourhoods, and draws each walk's action by inverting the distribution.
#include "cpu/tiles.h"

namespace polo {
namespace {

// The item at which the running sum of `prob` passes `u`. Rounding never selects a closed item.
template <typename T>
i64 invert(const T* prob, i64 count, T u) {
  constexpr i64 kBlock = 16;
  double left = u;
  i64 i = 0;
  for (; i + kBlock < count; i += kBlock) {
    T lanes[4] = {};
    for (i64 j = 0; j < kBlock; ++j) lanes[j % 4] += prob[i + j];
    const T block = (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
    if (block > left) break;
    left -= block;
  }
  while (i < count - 1 && (left -= prob[i]) >= 0) ++i;
  while (i > 0 && prob[i] == 0) --i;
  return i;
}

template <typename T>
nb::tuple sample_actions(POLO_POLICY_PARAMETERS(T), bool joint, In<i64> state, In<T> noise,
                         bool /*sparse*/) {
  const auto policy = POLO_POLICY(T, joint);
  const i64 walks = rows(state);
  const Buckets walks_of(state.data(), walks, policy.states);
  const Tiling tiling(policy, kTileStates);
  Out<i64> relation(walks), neighbour(walks);
  Out<T> log_prob(walks), entropy(policy.states);

  parallel_for(tiling.tiles.size(), 4, [&](i64 index) {
    const Tile tile = tiling.tiles[index];
    const Actions<T>* scored = score_tile(policy, tile);
    for (const Actions<T>* a = scored; a != scored + tile.size; ++a) {
      entropy[a->state] = a->entropy;
      for (i64 walk : walks_of[a->state]) {
        const T* u = noise.data() + 2 * walk;
        const i64 s = invert(a->segment_prob.data(), a->segments + 1, u[0]);
        relation[walk] = a->relation(s);
        neighbour[walk] = a->node;
        log_prob[walk] = a->segment_log_prob[s];
        if (s == a->segments) continue;
        const i64 begin = a->begin(s);
        const i64 edge = begin + invert(&a->prob[begin], a->begin(s + 1) - begin, u[1]);
        neighbour[walk] = a->neighbours()[edge];
        log_prob[walk] += a->log_prob[edge];
      }
    }
  });
  return results(log_prob, entropy, relation, neighbour);
}

Export exported([](nb::module_& m) {
  m.def("sample_actions", sample_actions<float>);
  m.def("sample_actions", sample_actions<double>);
});

}  // namespace
}  // namespace polo

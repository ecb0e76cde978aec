// Actions that the caller names, located among a state's segments and edges.
#pragma once

#include "cpu/tiles.h"

namespace polo {

struct Chosen {
  const i64 *relation, *neighbour;
  Buckets of_state;

  Chosen(In<i64> state, In<i64> relation, In<i64> neighbour, i64 states)
      : relation(relation.data()),
        neighbour(neighbour.data()),
        of_state(state.data(), rows(state), states) {}

  template <typename T>
  i64 segment(const Csr& graph, const Actions<T>& a, i64 action) const {
    if (relation[action] == graph.num_relations) return a.segments;
    const i64 found = graph.find_segment(a.node, relation[action]);
    return found < 0 ? -1 : found - a.first_segment;
  }

  // Calls `visit(action, segment, edge)` for the open actions of a scored state. Staying put has
  // edge -1.
  template <typename T, typename Visit>
  void for_each(const Csr& graph, const Actions<T>& a, const Visit& visit) const {
    for (i64 action : of_state[a.state]) {
      const i64 s = segment(graph, a, action);
      if (s < 0 || a.segment_log_prob[s] < kMasked / 2) continue;
      const i64 edge = s < a.segments ? a.find(s, neighbour[action]) : -1;
      if (s < a.segments && (edge < 0 || a.log_prob[edge] < kMasked / 2)) continue;
      visit(action, s, edge);
    }
  }

  // About how many edges `score_own_segments` scores.
  i64 own_edges(const Csr& graph, i64 node, i64 state) const {
    i64 edges = 0, previous = -1;
    for (i64 action : of_state[state]) {
      if (relation[action] == previous) continue;
      const i64 found = graph.find_segment(node, previous = relation[action]);
      edges += found < 0 ? 0 : graph.length(found);
    }
    return edges;
  }

  // Under a two-level policy, an action's probability needs no segment but its own. Scores those
  // of one state, and lists them in `scored`.
  template <typename T>
  Actions<T>* score_own_segments(const Policy<T>& policy, i64 state,
                                 std::vector<i64>& scored) const {
    auto& a = scratch<Actions<T>>();
    a.start(policy, state);
    a.score_relations();
    scored.clear();
    for (i64 action : of_state[state]) {
      const i64 s = segment(policy.graph, a, action);
      if (s >= 0 && s < a.segments) scored.push_back(s);
    }
    std::sort(scored.begin(), scored.end());
    scored.erase(std::unique(scored.begin(), scored.end()), scored.end());
    for (i64 s : scored) a.score_segments(s, s + 1);
    return &a;
  }
};

}  // namespace polo

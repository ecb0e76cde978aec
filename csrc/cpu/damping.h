// Corrects Graph::damping(), which is for the whole graph, for a query's hidden edges.
#pragma once

#include <cmath>

#include "csr.h"

namespace polo {

[[gnu::noinline]] inline double undamp_segment(const Csr& graph, const HiddenEdge& hidden, i64 node,
                                               i64 relation) {
  const i64 segment = graph.find_segment(node, relation);
  const i64 left = segment < 0 ? 0 : hidden.visible_length(graph, segment, node, relation);
  return left ? std::sqrt(static_cast<double>(graph.length(segment)) / left) : 1;
}

// Hiding edges lowers the degrees at their ends, which raises the weights of the other edges of
// `relation` at `node` by this factor.
inline double undamp(const Csr& graph, const HiddenEdge& hidden, i64 node, i64 relation) {
  return hidden.blocked(node, relation) < 0 ? 1 : undamp_segment(graph, hidden, node, relation);
}

}  // namespace polo

// A view of the two-level CSR graph: node, then relation segment, then sorted neighbours.
#pragma once

#include "common.h"

namespace polo {

struct Csr {
  const i64* rowptr;    // [num_nodes + 1]
  const i32* rel;       // [num_segments]
  const i64* segptr;    // [num_segments + 1]
  const i32* col;       // [num_edges]
  const i64* inverse;   // [num_relations]
  const float* weight;  // [num_edges], or null
  i64 num_nodes;
  i64 num_relations;  // inverses included; also the id of the action that stays put

  POLO_HD i64 num_segments() const { return rowptr[num_nodes]; }
  POLO_HD i64 num_edges() const { return segptr[num_segments()]; }
  POLO_HD i64 length(i64 segment) const { return segptr[segment + 1] - segptr[segment]; }
  POLO_HD i64 first_edge(i64 node) const { return segptr[rowptr[node]]; }
  POLO_HD i64 degree(i64 node) const { return first_edge(node + 1) - first_edge(node); }

  // Both return -1 when there is no such segment or edge.
  POLO_HD i64 find_segment(i64 node, i64 relation) const {
    return find_sorted(rel, rowptr[node], rowptr[node + 1], relation);
  }
  POLO_HD i64 find_edge(i64 segment, i64 neighbour) const {
    return segment < 0 ? -1 : find_sorted(col, segptr[segment], segptr[segment + 1], neighbour);
  }
};

// A query's own edge, which is hidden in both directions.
struct HiddenEdge {
  i64 source = -1, relation = -1, target = -1, inverse = -1;

  HiddenEdge() = default;
  // `triples` is [n, 3] or null. A triple that the graph lacks hides nothing.
  POLO_HD HiddenEdge(const Csr& graph, const i64* triples, i64 row) {
    if (!triples) return;
    const i64* t = triples + 3 * row;
    if (t[0] < 0 || t[1] < 0 || graph.find_edge(graph.find_segment(t[0], t[1]), t[2]) < 0) return;
    source = t[0], relation = t[1], target = t[2], inverse = graph.inverse[t[1]];
  }

  // The neighbour that `node` must not step to over `step`, or -1.
  POLO_HD i64 blocked(i64 node, i64 step) const {
    if (node == source && step == relation) return target;
    return node == target && step == inverse ? source : -1;
  }
};

}  // namespace polo

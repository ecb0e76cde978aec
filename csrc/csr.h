// A view of the two-level CSR graph: node, then relation segment, then sorted neighbours.
#pragma once

#include "common.h"

namespace polo {

// Of 32 consecutive relations, those that a node has, and the segment of the first of them.
struct SegmentWord {
  u32 present, first;
};

POLO_HD inline i64 count_bits(u32 x) {
  x -= x >> 1 & 0x55555555u;
  x = (x & 0x33333333u) + (x >> 2 & 0x33333333u);
  return ((x + (x >> 4)) & 0x0f0f0f0fu) * 0x01010101u >> 24;
}

struct Csr {
  const i64* rowptr;    // [num_nodes + 1]
  const i32* rel;       // [num_segments]
  const i64* segptr;    // [num_segments + 1]
  const i32* col;       // [num_edges]
  const i64* inverse;   // [num_relations]
  const float* weight;  // [num_edges], or null
  i64 num_nodes;
  i64 num_relations;  // inverses included; also the id of the action that stays put
  const SegmentWord* words = nullptr;  // [num_nodes, num_words()], or null

  POLO_HD i64 num_words() const { return (num_relations + 31) >> 5; }
  POLO_HD i64 num_segments() const { return rowptr[num_nodes]; }
  POLO_HD i64 num_edges() const { return segptr[num_segments()]; }
  POLO_HD i64 length(i64 segment) const { return segptr[segment + 1] - segptr[segment]; }
  POLO_HD i64 first_edge(i64 node) const { return segptr[rowptr[node]]; }
  POLO_HD i64 degree(i64 node) const { return first_edge(node + 1) - first_edge(node); }

  // Both return -1 when there is no such segment or edge.
  POLO_HD i64 find_segment(i64 node, i64 relation) const {
    if (!words) return find_sorted(rel, rowptr[node], rowptr[node + 1], relation);
    if (relation < 0 || relation >= num_relations) return -1;
    const SegmentWord word = words[node * num_words() + (relation >> 5)];
    const i64 absent = static_cast<i64>(word.present >> (relation & 31) & 1) - 1;
    return (word.first + count_bits(word.present & ((1u << (relation & 31)) - 1))) | absent;
  }
  POLO_HD i64 find_edge(i64 segment, i64 neighbour) const {
    return segment < 0 ? -1 : find_sorted(col, segptr[segment], segptr[segment + 1], neighbour);
  }
};

// As the target of a hidden triple: every neighbour. This is ops.ALL.
constexpr i64 kAll = -2;

// What a query must not see, in either direction: its own edge or, if `target` is kAll, every edge
// of `relation` at `source`.
struct HiddenEdge {
  i64 source = -1, relation = -1, target = -1, inverse = -1;

  HiddenEdge() = default;
  // `triples` is [n, 3] or null. A triple that the graph lacks hides nothing.
  POLO_HD HiddenEdge(const Csr& graph, const i64* triples, i64 row) {
    if (!triples) return;
    const i64* t = triples + 3 * row;
    if (t[0] < 0 || t[1] < 0) return;
    const i64 segment = graph.find_segment(t[0], t[1]);
    if ((t[2] == kAll ? segment : graph.find_edge(segment, t[2])) < 0) return;
    source = t[0], relation = t[1], target = t[2], inverse = graph.inverse[t[1]];
  }

  // False if `node` has no hidden edge.
  POLO_HD bool may_touch(i64 node) const {
    return node == source || node == target || target == kAll;
  }

  // The neighbour that `node` must not step to over `step`, or kAll, or -1. When a whole segment
  // is hidden, the graph need not have that step.
  POLO_HD i64 blocked(i64 node, i64 step) const {
    if (node == source && step == relation) return target;
    return step == inverse && (node == target || target == kAll) ? source : -1;
  }

  POLO_HD bool hides(i64 node, i64 step, i64 neighbour) const {
    const i64 barred = blocked(node, step);
    return barred == neighbour || barred == kAll;
  }

  // How many edges remain in `segment`, which is that of `node` under `step`.
  POLO_HD i64 visible_length(const Csr& graph, i64 segment, i64 node, i64 step) const {
    const i64 barred = blocked(node, step);
    if (barred == kAll) return 0;
    const bool loses_one = barred >= 0 && (target != kAll || graph.find_edge(segment, barred) >= 0);
    return graph.length(segment) - loses_one;
  }
};

}  // namespace polo

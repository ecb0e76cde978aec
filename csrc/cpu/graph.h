// A validated CSR graph as the CPU kernels receive it, with tables derived from it on first use.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "binding.h"
#include "cpu/overlaps.h"
#include "csr.h"

namespace polo {

class Graph : public Csr {
 public:
  Graph(In<i64> rowptr, In<i32> rel, In<i64> segptr, In<i32> col, In<i64> inverse,
        Maybe<float> weight);

  // Call these outside parallel loops.
  // For each edge, the segment at its far end that holds its inverse.
  const i64* back_segments() const;
  // For each edge, its weight times (degree at its start * degree at its end)^-0.5.
  const float* damping() const;
  // [num_nodes + 1]: `first_edge` of each node, in one load.
  const i64* first_edges() const;
  const Overlaps& overlaps() const;

 private:
  template <typename T, typename Value>
  const T* derive(Buffer<T>& table, const Value& value) const;

  In<i64> rowptr_, segptr_, inverse_;
  In<i32> rel_, col_;
  Maybe<float> weight_;
  std::vector<SegmentWord> words_;
  mutable std::mutex deriving_;
  mutable std::unique_ptr<Overlaps> overlaps_;
  mutable std::vector<i64> first_edges_;
  mutable Buffer<i64> back_segments_;
  mutable Buffer<float> damping_;
};

constexpr i64 kSearch = 8;  // edges that are read in the time of one binary search

// The neighbours that `node` has under `relation`, apart from the hidden ones.
inline i64 visible_degree(const Csr& graph, const HiddenEdge& hidden, i64 node, i64 relation) {
  const i64 segment = graph.find_segment(node, relation);
  return segment < 0 ? 0 : hidden.visible_length(graph, segment, node, relation);
}

// Calls `visit(first, last)` on runs of `node`'s neighbours that leave out the hidden edges.
template <typename Visit>
void for_each_run(const Csr& graph, const i64* first_edge, const HiddenEdge& hidden, i64 node,
                  const Visit& visit) {
  const i32* from = graph.col + first_edge[node];
  if (hidden.may_touch(node)) {
    for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
      const i64 blocked = hidden.blocked(node, graph.rel[s]);
      const i64 edge = blocked < 0 ? -1 : graph.find_edge(s, blocked);
      if (blocked != kAll && edge < 0) continue;
      visit(from, graph.col + (edge < 0 ? graph.segptr[s] : edge));
      from = graph.col + (edge < 0 ? graph.segptr[s + 1] : edge + 1);
    }
  }
  visit(from, graph.col + first_edge[node + 1]);
}

}  // namespace polo

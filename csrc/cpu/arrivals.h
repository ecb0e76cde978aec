// The edges through which each relation arrives at a list of candidates. They are kept from one
// query to the next while the candidates stay the same.
#pragma once

#include <algorithm>
#include <deque>
#include <numeric>
#include <vector>

#include "cpu/sparse_map.h"
#include "csr.h"

namespace polo {

struct Arrivals {
  struct Edge {
    i32 column;
    float damping;
  };

  std::vector<std::pair<i64, i64>> segments;  // (candidate's column, its segment)
  i64 edges, low, high;                       // they start at nodes in [low, high)
  i64 uses;
  // The same edges by the node that they start at. Empty until they have been used often.
  std::vector<i64> ptr;
  std::vector<Edge> by_start;

  void index(const Csr& graph, const float* damping) {
    ptr.assign(high - low + 2, 0);
    by_start.resize(edges);
    const auto for_each = [&](const auto& visit) {
      for (auto [column, s] : segments) {
        for (i64 e = graph.segptr[s]; e < graph.segptr[s + 1]; ++e) visit(column, e);
      }
    };
    for_each([&](i64, i64 e) { ++ptr[graph.col[e] - low + 2]; });
    std::partial_sum(ptr.begin(), ptr.end(), ptr.begin());
    for_each([&](i64 column, i64 e) {
      by_start[ptr[graph.col[e] - low + 1]++] = {static_cast<i32>(column), damping[e]};
    });
  }
};

class Candidates {
 public:
  // `call` tells calls apart, since the graph may differ between them.
  void use(const Csr& graph, const i64* nodes, i64 width, u64 call) {
    if (call == call_ && std::equal(nodes, nodes + width, nodes_.begin())) return;
    call_ = 0;
    nodes_.assign(nodes, nodes + width);
    column_.reset(graph.num_nodes), place_.reset(graph.num_relations);
    for (i64 j = width - 1; j >= 0; --j) {
      if (nodes[j] >= 0) column_[nodes[j]] = static_cast<i32>(j + 1);
    }
    call_ = call;
  }

  // 1 + the first column that holds `node`, or 0.
  i64 column(i64 node) const { return column_.get(node); }
  bool is_listed(i64 j) const { return nodes_[j] >= 0 && column(nodes_[j]) == j + 1; }

  const Arrivals& arrivals(const Csr& graph, const float* damping, i64 relation) {
    if (!place_.contains(relation)) add(graph, relation);
    Arrivals& found = arrivals_[place_.get(relation)];
    if (++found.uses == kUsesToIndex && found.edges && found.high - found.low < 16 * found.edges) {
      found.index(graph, damping);
    }
    return found;
  }

 private:
  static constexpr i64 kUsesToIndex = 16;

  void add(const Csr& graph, i64 relation) {
    const std::size_t place = place_.keys().size();
    if (place == arrivals_.size()) arrivals_.emplace_back();
    Arrivals& a = arrivals_[place];
    a.segments.clear(), a.ptr.clear();
    a.edges = a.uses = a.high = 0, a.low = graph.num_nodes;
    for (i64 j = 0; j < static_cast<i64>(nodes_.size()); ++j) {
      const i64 s = is_listed(j) ? graph.find_segment(nodes_[j], graph.inverse[relation]) : -1;
      if (s < 0) continue;
      a.segments.push_back({j, s});
      a.edges += graph.length(s);
      a.low = std::min<i64>(a.low, graph.col[graph.segptr[s]]);
      a.high = std::max<i64>(a.high, graph.col[graph.segptr[s + 1] - 1] + 1);
    }
    place_[relation] = static_cast<i32>(place);
  }

  u64 call_ = 0;
  std::vector<i64> nodes_;
  SparseMap<i32> column_, place_;  // by node; by relation, its place in `arrivals_`
  std::deque<Arrivals> arrivals_;
};

}  // namespace polo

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
  i64 edges, uses;
  // The same edges by the node in [low, high) that they start at. Empty until they have been used
  // often.
  i64 low, high;
  std::vector<i64> ptr;
  std::vector<Edge> by_start;

  void index(const Csr& graph, const float* damping) {
    low = graph.num_nodes, high = 0;
    for (auto [column, s] : segments) {
      low = std::min<i64>(low, graph.col[graph.segptr[s]]);
      high = std::max<i64>(high, graph.col[graph.segptr[s + 1] - 1] + 1);
    }
    if (high - low >= 16 * edges) return;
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
    listed_.clear();
    for (i64 j = 0; j < width; ++j) {
      if (nodes[j] >= 0 && column(nodes[j]) == j + 1) listed_.push_back(j);
    }
    call_ = call;
  }

  // 1 + the first column that holds `node`, or 0.
  i64 column(i64 node) const { return column_.get(node); }
  // The columns that are neither padding nor repeats.
  const std::vector<i64>& listed() const { return listed_; }

  const Arrivals& arrivals(const Csr& graph, const float* damping, i64 relation) {
    if (!place_.contains(relation)) add(graph, relation);
    Arrivals& found = arrivals_[place_.get(relation)];
    if (++found.uses == kUsesToIndex && found.edges) found.index(graph, damping);
    return found;
  }

 private:
  static constexpr i64 kUsesToIndex = 16;

  void add(const Csr& graph, i64 relation) {
    const std::size_t place = place_.keys().size();
    if (place == arrivals_.size()) arrivals_.emplace_back();
    Arrivals& a = arrivals_[place];
    a.segments.resize(listed_.size()), a.ptr.clear();
    a.edges = a.uses = 0;
    auto last = a.segments.begin();
    const i64 back = graph.inverse[relation];
    for (i64 j : listed_) {
      *last = {j, graph.find_segment(nodes_[j], back)}, last += last->second >= 0;
    }
    a.segments.erase(last, a.segments.end());
    for (auto [column, s] : a.segments) a.edges += graph.length(s);
    place_[relation] = static_cast<i32>(place);
  }

  u64 call_ = 0;
  std::vector<i64> nodes_, listed_;
  SparseMap<i32> column_, place_;  // by node; by relation, its place in `arrivals_`
  std::deque<Arrivals> arrivals_;
};

}  // namespace polo

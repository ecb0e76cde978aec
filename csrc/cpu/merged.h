// The two kinds of step that a merged beam takes, for one query.
#pragma once

#include <limits>

#include "cpu/flow.h"
#include "cpu/heaviest.h"

namespace polo {

// The `width` heaviest states that the flow's branches lead to. A state's `group` is a branch of
// its metapath.
inline const std::vector<Weighed>& heaviest_states(Flow& flow, i64 width, bool sorted) {
  auto& best = scratch<Heaviest>();
  best.reset(width);
  const auto may_enter = [&](double mass) { return best.admits(static_cast<float>(mass)); };
  flow.merge(kEverything, may_enter, [&](i64 branch, i64 neighbour, double mass) {
    best.offer({static_cast<float>(mass), static_cast<i32>(branch), static_cast<i32>(neighbour)});
  });
  return best.take(sorted, [&](const Weighed& a, const Weighed& b) {
    const Branch &x = flow.branches[a.group], &y = flow.branches[b.group];
    return std::tie(x.prefix, x.relation, a.node) < std::tie(y.prefix, y.relation, b.node);
  });
}

// The mass that ends at each node. Only the nodes in [low, high) count.
class Ends {
 public:
  Ends(const Csr& graph, const i64* bounds) : graph_(graph), low_(bounds[0]), high_(bounds[1]) {
    mass_.reset(graph.num_nodes);
  }

  void add(i64 node, double mass) { mass_[node] += mass; }

  // Adds what a state's last action brings, staying put included.
  void finish(Flow& flow, i64 state, i64 node, double mass, double cutoff) {
    const auto in_bounds = [&](i64 segment) {
      if (low_ <= 0 && high_ >= graph_.num_nodes) return true;
      return graph_.col[graph_.segptr[segment]] < high_ &&
             graph_.col[graph_.segptr[segment + 1] - 1] >= low_;
    };
    flow.branches.clear();
    add(node, mass * flow.branch(state, 0, mass, cutoff, in_bounds).prob);
    for (const Branch& branch : flow.branches) {
      flow.spread(branch, [&](i64 to, double share) { add(to, share); });
    }
  }

  // Writes the `listed` given nodes, and then the `k` heaviest others that are not `known`.
  void report(const i64* given, i64 listed, const i64* known, i64 k, i64* ends, float* log_mass) {
    std::fill_n(ends, listed + k, -1);
    std::fill_n(log_mass, listed + k, -std::numeric_limits<float>::infinity());
    // A negative mass marks a node that is listed already, or must not be.
    for (i64 j = 0; j < listed; ++j) {
      const i64 to = given[j];
      if (to < 0 || mass_.get(to) < 0) continue;
      ends[j] = to;
      if (counts(to) && mass_.get(to) > 0) log_mass[j] = log_of(to);
      mass_[to] = -1;
    }
    const bool none_known = known[0] < 0 || known[2] == kAll;
    if (const i64 s = none_known ? -1 : graph_.find_segment(known[0], known[1]); s >= 0) {
      for (i64 e = graph_.segptr[s]; e < graph_.segptr[s + 1]; ++e) {
        if (graph_.col[e] != known[2]) mass_[graph_.col[e]] = -1;
      }
    }
    if (!k) return;
    auto& best = scratch<Heaviest>();
    best.reset(k);
    for (i32 to : mass_.keys()) {
      if (counts(to)) best.offer({static_cast<float>(mass_.get(to)), 0, to});
    }
    const auto by_node = [](const Weighed& a, const Weighed& b) { return a.node < b.node; };
    for (const Weighed& end : best.take(true, by_node)) {
      ends[listed] = end.node, log_mass[listed++] = log_of(end.node);
    }
  }

 private:
  bool counts(i64 node) const { return low_ <= node && node < high_; }
  float log_of(i64 node) const { return static_cast<float>(std::log(mass_.get(node))); }

  struct Masses : SparseMap<double> {};  // a type of its own, since `Flow::merge` has a map too

  const Csr& graph_;
  const i64 low_, high_;
  Masses& mass_ = scratch<Masses>();
};

}  // namespace polo

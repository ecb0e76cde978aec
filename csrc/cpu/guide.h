// Guides one query's walks: of the steps that can still reach the goal, keeps a priority sample.
#pragma once

#include "cpu/best.h"
#include "cpu/flow.h"
#include "random.h"

namespace polo {

// A merged state that was kept. `mass` is raised from `own` to make up for those that were not.
struct Sampled {
  double key, own, mass;
  i64 group, node;
  auto order() const { return std::tie(group, node); }
};

class Guide {
 public:
  // Finds the nodes within `hops` of the goal. Where that would read more than `budget` edges,
  // every node counts as near: that wastes walks, but loses no path.
  Guide(const Csr& graph, const i64* first_edge, const HiddenEdge& hidden, i64 goal, i64 hops,
        i64 budget)
      : graph_(graph), hidden_(hidden), goal_(goal) {
    near_.reset(graph.num_nodes);
    near_[goal].spare = static_cast<std::int16_t>(hops + 1), hops_ = hops;
    for (std::size_t next = 0; depth_ < hops; ++depth_) {
      const Keys found = near_.keys();
      for (std::size_t i = next; i < found.size() && budget >= 0; ++i) {
        budget -= first_edge[found[i] + 1] - first_edge[found[i]];
      }
      // The goal's own neighbours are always read, so that every kept walk can finish.
      if (budget < 0 && next > 0) break;
      const auto spare = static_cast<std::int16_t>(hops - depth_);
      for (; next < found.size(); ++next) {
        for_each_run(graph, first_edge, hidden, found[next],
                     [&](const i32* first, const i32* last) {
                       for (; first != last; ++first) {
                         Nearness& own = near_[*first];
                         own.spare = std::max(own.spare, spare);
                       }
                     });
      }
    }
  }

  // Lists the branches of a state from which the goal is within reach.
  Stay branch(Flow& flow, i64 state, i64 prefix, double mass, i64 hops_left) const {
    return flow.branch(state, prefix, mass, 0, [&](i64 segment) {
      if (hops_left == 0) return graph_.find_edge(segment, goal_) >= 0;
      return std::any_of(graph_.col + graph_.segptr[segment],
                         graph_.col + graph_.segptr[segment + 1],
                         [&](i64 node) { return is_near(node, hops_left); });
    });
  }

  std::vector<Sampled> sample(Flow& flow, i64 hops_left, i64 width, u64 seed) const {
    Best<Sampled> best(width + 1);
    i64 group = -1;
    u64 bits = 0;
    const auto near = [&](i64 node) { return is_near(node, hops_left); };
    flow.merge(near, kEverything, [&](i64 branch, i64 node, double mass) {
      const Branch& b = flow.branches[branch];
      if (branch != group) group = branch, bits = mix(mix(seed, b.prefix), b.relation);
      const double key = mass / uniform(mix(bits, node));
      if (best.admits(key)) best.push({key, mass, mass, branch, node});
    });
    std::vector<Sampled> kept = best.take();
    if (static_cast<i64>(kept.size()) > width) {
      for (Sampled& child : kept) child.mass = std::max(child.own, kept.back().key);
      kept.pop_back();
    }
    return kept;
  }

  // Calls `visit(branch, edge)` for each open edge into a kept state. `node` is the states'.
  template <typename Visit>
  void for_each_step(const Flow& flow, const i64* node, const Sampled& child,
                     const Visit& visit) const {
    const auto lead = flow.branches.begin() + child.group;
    for (auto b = lead; b != flow.branches.end() && b->same_metapath(*lead); ++b) {
      const i64 from = node[b->state];
      const i64 edge = graph_.find_edge(graph_.rowptr[from] + b->segment, child.node);
      if (edge < 0 || hidden_.hides(from, b->relation, child.node)) continue;
      if (!graph_.weight || graph_.weight[edge] > 0) visit(*b, edge);
    }
  }

 private:
  struct Nearness {
    std::int16_t spare = 0;  // `hops + 1` less the distance to the goal; 0 if it was not found
  };

  bool is_near(i64 node, i64 hops_left) const {
    return hops_left > depth_ || near_.get(node).spare > hops_ - hops_left;
  }

  const Csr& graph_;
  const HiddenEdge hidden_;
  const i64 goal_;
  i64 hops_, depth_ = 0;  // every node within `depth_` is found
  SparseMap<Nearness>& near_ = scratch<SparseMap<Nearness>>();
};

}  // namespace polo

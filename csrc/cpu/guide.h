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
  // every node counts as near: that wastes walks, but loses no path. If the only state that is
  // `hops` steps from its end stands at one node, that is the `source`.
  Guide(const Csr& graph, const i64* first_edge, const HiddenEdge& hidden, i64 goal, i64 hops,
        i64 budget, i64 source = -1)
      : graph_(graph), first_edge_(first_edge), hidden_(hidden), goal_(goal) {
    Distances& w = scratch<Distances>();
    w.reset(graph.num_nodes, hops);
    u16* const mark = w.mark.data();
    i32 *next = w.queue.data(), *end = next;
    mark_ = mark, at_goal_ = w.top;
    mark[goal] = w.top, *end++ = static_cast<i32>(goal);
    for (; depth_ < hops; ++depth_) {
      const i32* const stop = end;
      i64 edges = 0;
      for (const i32* at = next; at != stop && edges <= budget; ++at) edges += degree(*at);
      budget -= edges;
      // The goal's own neighbours are always read, so that every kept walk can finish.
      if (budget < 0 && depth_) break;
      // Only the source's neighbours are asked about the widest ring, and may have fewer edges.
      if (depth_ && depth_ + 1 == hops && source >= 0 && neighbours_have_under(source, edges / 2)) {
        outer_ = ++depth_;
        break;
      }
      const u16 own = static_cast<u16>(w.top - depth_ - 1), stale = w.stale;
      for (; next != stop; ++next) {
        for_each_run(graph, first_edge, hidden, *next, [&](const i32* first, const i32* last) {
          for (; first != last; ++first) {
            const u16 before = mark[*first];
            *end = *first, end += before <= stale;
            mark[*first] = std::max(before, own);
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
  using u16 = std::uint16_t;

  // A node's mark is `top` less its distance to the goal. Each query takes higher marks than the
  // last, so that they seldom need clearing.
  struct Distances {
    std::vector<u16> mark;
    std::vector<i32> queue;
    u16 stale = 0, top = 0;

    void reset(i64 nodes, i64 hops) {
      if (static_cast<i64>(mark.size()) < nodes || top + hops + 1 > UINT16_MAX) {
        mark.assign(nodes, 0), queue.resize(nodes + 1), top = 0;
      }
      stale = top, top = static_cast<u16>(top + hops + 1);
    }
  };

  i64 degree(i64 node) const { return first_edge_[node + 1] - first_edge_[node]; }

  bool neighbours_have_under(i64 node, i64 edges) const {
    for (i64 e = first_edge_[node]; e < first_edge_[node + 1] && edges > 0; ++e) {
      edges -= degree(graph_.col[e]);
    }
    return edges > 0;
  }

  bool is_near(i64 node, i64 hops_left) const {
    if (hops_left > depth_ || mark_[node] >= at_goal_ - hops_left) return true;
    if (hops_left != outer_) return false;
    bool found = false;
    for_each_run(graph_, first_edge_, hidden_, node, [&](const i32* first, const i32* last) {
      found =
          found || std::any_of(first, last, [&](i32 v) { return mark_[v] > at_goal_ - outer_; });
    });
    return found;
  }

  const Csr& graph_;
  const i64* first_edge_;
  const HiddenEdge hidden_;
  const i64 goal_;
  const u16* mark_;
  i64 at_goal_, depth_ = 0;  // it is known which nodes lie within `depth_`
  i64 outer_ = -1;           // a distance that is read from a node's neighbours
};

}  // namespace polo

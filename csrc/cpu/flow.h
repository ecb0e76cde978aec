// How one query's probability mass flows out of its states under a two-level policy.
#pragma once

#include <tuple>

#include "cpu/actions.h"
#include "cpu/sparse_map.h"

namespace polo {

// The mass that leaves a state through one segment.
struct Branch {
  i64 prefix, relation, state, segment;
  double mass;

  bool same_metapath(const Branch& other) const {
    return prefix == other.prefix && relation == other.relation;
  }
};

// A segment is worth scoring if it carries `cutoff` for each edge, up to this many edges. So a
// hub that carries real mass is always scored.
constexpr i64 kCutoffEdges = 1024;

// A state's action of staying put.
struct Stay {
  float prob, log_prob;
};

class Flow {
 public:
  explicit Flow(const Policy<float>& policy) : policy_(policy) { branches.clear(); }

  // Lists the branches of `state` that carry enough of its mass, and whose segment is `wanted`.
  template <typename Wanted>
  Stay branch(i64 state, i64 prefix, double mass, double cutoff, const Wanted& wanted) {
    actions_.start(policy_, state);
    actions_.score_relations();
    for (i64 s = 0; s < actions_.segments; ++s) {
      const double share = mass * actions_.segment_prob[s];
      const i64 segment = actions_.first_segment + s;
      const double needed = cutoff * std::min(policy_.graph.length(segment), kCutoffEdges);
      if (share > needed && wanted(segment)) {
        branches.push_back({prefix, actions_.relation(s), state, s, share});
      }
    }
    return {actions_.segment_prob[actions_.segments], actions_.segment_log_prob[actions_.segments]};
  }

  // Calls `visit(neighbour, mass)` for each edge of a branch. A closed edge has no mass.
  template <typename Visit>
  void spread(const Branch& branch, const Visit& visit) {
    const Csr& graph = policy_.graph;
    const i64 s = branch.segment, segment = graph.rowptr[policy_.node[branch.state]] + s;
    if (graph.length(segment) == 1) return visit(graph.col[graph.segptr[segment]], branch.mass);
    if (actions_.state != branch.state) actions_.start(policy_, branch.state);
    const i64 begin = actions_.begin(s), end = actions_.begin(s + 1);
    const i32* neighbours = actions_.neighbours();
    if (end - begin > kCutoffEdges) check_signals();
    actions_.score_segments(s, s + 1);
    const float* prob = actions_.prob.data();
    for (i64 e = begin; e < end; ++e) visit(neighbours[e], branch.mass * prob[e]);
  }

  // Merges the steps that share a metapath and an end. For each such end that is `wanted`, calls
  // `visit(first branch of the metapath, neighbour, mass)`. A metapath is passed over unless
  // `is_enough(its whole mass)`.
  template <typename Wanted, typename Enough, typename Visit>
  void merge(const Wanted& wanted, const Enough& is_enough, const Visit& visit) {
    group_branches();
    auto& mass = scratch<SparseMap<double>>();
    for (std::size_t first = 0, i = 0; first < branches.size(); first = i) {
      double total = 0;
      for (; i < branches.size() && branches[i].same_metapath(branches[first]); ++i) {
        total += branches[i].mass;
      }
      if (!is_enough(total)) continue;
      if (i == first + 1) {  // nothing to merge
        spread(branches[first], [&](i64 to, double share) {
          if (share > 0 && wanted(to)) visit(static_cast<i64>(first), to, share);
        });
        continue;
      }
      mass.reset(policy_.graph.num_nodes);
      for (std::size_t b = first; b < i; ++b) {
        spread(branches[b], [&](i64 to, double share) {
          if (wanted(to)) mass[to] += share;
        });
      }
      for (i64 to : mass.keys()) {
        if (mass.get(to) > 0) visit(static_cast<i64>(first), to, mass.get(to));
      }
    }
  }

 private:
  struct Workspace {
    std::vector<Branch> branches, spare;
    std::vector<i32> table, lead, start;
  };

  // Puts the branches of each metapath together, in the order of their first ones.
  void group_branches() {
    const i32 count = static_cast<i32>(branches.size());
    int bits = 2;
    while ((i64{1} << bits) < 2 * i64{count}) ++bits;
    w_.table.assign(std::size_t{1} << bits, -1), w_.lead.resize(count), w_.start.assign(count, 0);
    for (i32 i = 0; i < count; ++i) {
      const Branch& b = branches[i];
      const u64 key = static_cast<u64>(b.prefix) * policy_.graph.num_relations + b.relation;
      u64 at = key * 0x9E3779B97F4A7C15ull >> (64 - bits);
      while (w_.table[at] >= 0 && !branches[w_.table[at]].same_metapath(b)) {
        at = (at + 1) & (w_.table.size() - 1);
      }
      w_.table[at] = w_.lead[i] = w_.table[at] < 0 ? i : w_.table[at];
      ++w_.start[w_.lead[i]];
    }
    for (i32 i = 0, total = 0; i < count; ++i)
      total += w_.start[i], w_.start[i] = total - w_.start[i];
    w_.spare.resize(count);
    for (i32 i = 0; i < count; ++i) w_.spare[w_.start[w_.lead[i]]++] = branches[i];
    branches.swap(w_.spare);
  }

  const Policy<float>& policy_;
  Workspace& w_ = scratch<Workspace>();
  Actions<float>& actions_ = scratch<Actions<float>>();

 public:
  std::vector<Branch>& branches = w_.branches;
};

constexpr auto kEverything = [](auto) { return true; };

}  // namespace polo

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

class Flow {
 public:
  Flow(const Policy<float>& policy, const float* score) : policy_(policy), score_(score) {}

  // Lists the branches of `state` that carry enough mass, and whose segment is `wanted`. Returns
  // the log mass that stays put.
  template <typename Wanted>
  float branch(i64 state, i64 prefix, double cutoff, const Wanted& wanted) {
    actions_.start(policy_, state);
    actions_.score_relations();
    const double mass = std::exp(static_cast<double>(score_[state]));
    for (i64 s = 0; s < actions_.segments; ++s) {
      const double share = mass * actions_.segment_prob[s];
      const i64 segment = actions_.first_segment + s;
      const double needed = cutoff * std::min(policy_.graph.length(segment), kCutoffEdges);
      if (share > needed && wanted(segment)) {
        branches.push_back({prefix, actions_.relation(s), state, s, share});
      }
    }
    return score_[state] + actions_.segment_log_prob[actions_.segments];
  }

  // Calls `visit(neighbour, mass)` for each edge of a branch. A closed edge has no mass.
  template <typename Visit>
  void spread(const Branch& branch, const Visit& visit) {
    if (actions_.state != branch.state) actions_.start(policy_, branch.state);
    const i64 s = branch.segment, begin = actions_.begin(s), end = actions_.begin(s + 1);
    const i32* neighbours = actions_.neighbours();
    if (end - begin == 1) return visit(neighbours[begin], branch.mass);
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
    std::sort(branches.begin(), branches.end(), [](const Branch& a, const Branch& b) {
      return std::tie(a.prefix, a.relation, a.state) < std::tie(b.prefix, b.relation, b.state);
    });
    auto& mass = scratch<SparseMap<double>>();
    for (std::size_t first = 0, i = 0; first < branches.size(); first = i) {
      double total = 0;
      for (; i < branches.size() && branches[i].same_metapath(branches[first]); ++i) {
        total += branches[i].mass;
      }
      if (!is_enough(total)) continue;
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

  std::vector<Branch> branches;

 private:
  const Policy<float>& policy_;
  const float* score_;
  Actions<float>& actions_ = scratch<Actions<float>>();
};

constexpr auto kEverything = [](auto) { return true; };

}  // namespace polo

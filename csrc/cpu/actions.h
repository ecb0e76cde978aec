// The distribution over one state's actions, which every walking kernel starts from.
#pragma once

#include <cmath>

#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/simd/primitives.h"
#include "policy.h"

// The arguments that every scoring operator starts with, and the Policy that they make.
#define POLO_POLICY_PARAMETERS(T)                                                                  \
  const Graph &graph, In<i64> node, In<T> query, In<T> rel_emb, In<T> node_emb, Maybe<i64> hidden, \
      Maybe<T> bias
#define POLO_POLICY(T, joint)                                                                \
  Policy<T> {                                                                                \
    graph, node.data(), query.data(), rel_emb.data(), node_emb.data(), data_or_null(hidden), \
        data_or_null(bias), rows(node), columns(rel_emb), columns(node_emb), joint           \
  }

namespace polo {

// False for a masked logit, and for NaN.
template <typename T>
bool is_open(T log_prob) {
  return log_prob > kMasked / 2;
}

// Segments and edges are numbered from the node's first. Staying put is segment `segments`.
template <typename T>
class Actions {
 public:
  i64 state, node, first_segment, segments, first_edge, edges;
  HiddenEdge hidden;
  std::vector<T> log_prob, prob;  // by edge, within its segment
  std::vector<T> segment_log_prob, segment_prob, segment_entropy;
  T entropy;  // of the whole action; needs every segment scored

  void start(const Policy<T>& policy, i64 index) {
    policy_ = &policy;
    const Csr& graph = policy.graph;
    state = index, node = policy.node[index], hidden = policy.hidden_edge(index);
    first_segment = graph.rowptr[node], segments = graph.rowptr[node + 1] - first_segment;
    first_edge = graph.first_edge(node), edges = graph.degree(node);
    for (auto* row : {&log_prob, &prob}) grow(*row, edges);
    for (auto* row : {&segment_log_prob, &segment_prob, &segment_entropy, &log_sum_}) {
      grow(*row, segments + 1);
    }
  }

  i64 begin(i64 segment) const {
    return policy_->graph.segptr[first_segment + segment] - first_edge;
  }
  i64 relation(i64 segment) const {
    return segment < segments ? policy_->graph.rel[first_segment + segment]
                              : policy_->graph.num_relations;
  }
  const i32* neighbours() const { return policy_->graph.col + first_edge; }
  // The edge of `segment` that leads to `neighbour`, or -1.
  i64 find(i64 segment, i64 neighbour) const {
    return find_sorted(neighbours(), begin(segment), begin(segment + 1), neighbour);
  }

  // Fills in the raw logits of edges [from, to).
  void score_edges(i64 from, i64 to) {
    const Policy<T>& p = *policy_;
    simd<T>().dots(p.node_query(state), {p.node_emb, p.node_dim, neighbours() + from, to - from},
                   p.node_dim, log_prob.data() + from);
  }

  // Turns the raw logits of segments [from, to) into a distribution within each.
  void normalise_segments(i64 from, i64 to) {
    const Csr& graph = policy_->graph;
    if (graph.weight) {
      for (i64 e = begin(from); e < begin(to); ++e) {
        const float weight = graph.weight[first_edge + e];
        log_prob[e] = weight > 0 ? log_prob[e] + std::log(T(weight)) : T(kMasked);
      }
    }
    for_each_biased(from, to, [&](i64 edge, int end) { log_prob[edge] += bias(end); });
    if (hidden.may_touch(node)) {
      for (i64 s = from; s < to; ++s) {
        const i64 blocked = hidden.blocked(node, relation(s));
        if (blocked == kAll) std::fill(&log_prob[begin(s)], &log_prob[begin(s + 1)], T(kMasked));
        const i64 edge = blocked < 0 ? -1 : find(s, blocked);
        if (edge >= 0) log_prob[edge] = kMasked;
      }
    }
    simd<T>().softmax(&log_prob[begin(from)], &prob[begin(from)],
                      graph.segptr + first_segment + from, to - from, &log_sum_[from],
                      &segment_entropy[from]);
  }

  void score_segments(i64 from, i64 to) {
    score_edges(begin(from), begin(to));
    normalise_segments(from, to);
  }

  // The distribution over segments. A joint policy needs every segment scored first.
  void score_relations() {
    const Policy<T>& p = *policy_;
    const auto dots = simd<T>().dots;
    T* logit = segment_log_prob.data();
    dots(p.rel_query(state), {p.rel_emb, p.rel_dim, p.graph.rel + first_segment, segments},
         p.rel_dim, logit);
    dots(p.rel_query(state), {p.rel_emb + relation(segments) * p.rel_dim, 0, nullptr, 1}, p.rel_dim,
         logit + segments);
    for (i64 s = 0; p.rel_bias && s <= segments; ++s) logit[s] += p.rel_bias[relation(s)];
    if (p.joint) {
      dots(p.node_query(state), {p.node_emb + node * p.node_dim, 0, nullptr, 1}, p.node_dim,
           &log_sum_[segments]);
      for (int end : {0, 1}) log_sum_[segments] += is_biased(node, end) ? bias(end) : 0;
      for (i64 s = 0; s <= segments; ++s) logit[s] += log_sum_[s];
    } else if (p.graph.weight || hidden.may_touch(node)) {
      for (i64 s = 0; s < segments; ++s) logit[s] = has_open_edge(s) ? logit[s] : T(kMasked);
    }
    const i64 ptr[] = {0, segments + 1};
    T log_sum;
    simd<T>().softmax(logit, segment_prob.data(), ptr, 1, &log_sum, &entropy);
  }

  // Scores the relations once every segment has its raw logits.
  void finish() {
    normalise_segments(0, segments);
    score_relations();
    segment_entropy[segments] = 0;
    for (i64 s = 0; s < segments; ++s) entropy += segment_prob[s] * segment_entropy[s];
  }

  bool is_biased(i64 neighbour, int end) const {
    return policy_->bias && neighbour == (end ? hidden.target : hidden.source);
  }

  // Calls `visit(edge, end)` for the edges of segments [from, to) that lead to the hidden source
  // (end 0) or target (end 1).
  template <typename Visit>
  void for_each_biased(i64 from, i64 to, const Visit& visit) const {
    if (!policy_->bias || hidden.source < 0) return;
    for (i64 s = from; s < to; ++s) {
      for (int end : {0, 1}) {
        const i64 edge = find(s, end ? hidden.target : hidden.source);
        if (edge >= 0) visit(edge, end);
      }
    }
  }

 private:
  static void grow(std::vector<T>& row, i64 size) {
    if (static_cast<i64>(row.size()) < size + kPadding) row.resize(size + kPadding);
  }

  T bias(int end) const { return policy_->bias[2 * state + end]; }

  bool has_open_edge(i64 segment) const {
    const float* weight = policy_->graph.weight;
    const i64 blocked = hidden.blocked(node, relation(segment));
    if (blocked == kAll) return false;
    for (i64 e = begin(segment); e < begin(segment + 1); ++e) {
      if (neighbours()[e] != blocked && (!weight || weight[first_edge + e] > 0)) return true;
    }
    return false;
  }

  const Policy<T>* policy_ = nullptr;
  std::vector<T> log_sum_;
};

}  // namespace polo

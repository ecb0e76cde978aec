// The kernels that every scoring operator starts with, in the order of their launches.
#pragma once

#include "cuda/scores.h"

namespace polo::cuda {

// A lane for each state: copies its hidden triple, or -1 if the graph lacks it.
struct FindHidden {
  Csr graph;
  const i64* given;
  i64* hidden;

  explicit FindHidden(Reader a) : graph(read_graph(a)), given(a["given"]), hidden(a["hidden"]) {}

  POLO_DEVICE void operator()(i64 state) const {
    const HiddenEdge edge(graph, given, state);
    i64* triple = hidden + 3 * state;
    triple[0] = edge.source, triple[1] = edge.relation, triple[2] = edge.target;
  }
};

// A lane for each branch: counts its pieces.
template <typename T>
struct CountPieces {
  Branches<T> branches;
  i64* count;

  explicit CountPieces(Reader a) : branches(a), count(a["count"]) {}

  POLO_DEVICE void operator()(i64 branch) const {
    count[branch] = (branches.edges_of(branch).count + kWarp - 1) / kWarp;
  }
};

// A lane for each named action: finds its branch and its edge within that. The edge is -1 if the
// action is not open, and the branch too if the node lacks the relation.
template <typename T>
struct FindActions {
  Branches<T> branches;
  const i64 *state, *relation, *neighbour;
  i64 *branch, *edge;

  explicit FindActions(Reader a)
      : branches(a),
        state(a["state"]),
        relation(a["relation"]),
        neighbour(a["neighbour"]),
        branch(a["branch"]),
        edge(a["edge"]) {}

  POLO_DEVICE void operator()(i64 action) const {
    const Csr& graph = branches.graph;
    const i64 own = state[action], node = branches.node[own];
    if (relation[action] == graph.num_relations) {
      branch[action] = branches.branch_ptr[own + 1] - 1, edge[action] = 0;
      return;
    }
    branch[action] = -1, edge[action] = -1;
    const i64 segment = graph.find_segment(node, relation[action]);
    if (segment < 0) return;
    branch[action] = branches.branch_ptr[own] + (segment - graph.rowptr[node]);
    const Edges edges = branches.edges_of(branch[action]);
    const i64 found = graph.find_edge(segment, neighbour[action]);
    if (found >= 0 && branches.prior(edges, found - edges.first) > 0) {
      edge[action] = found - edges.first;
    }
  }
};

// A warp for each piece.
template <typename T>
struct ScorePieces {
  Scores<T> scores;

  explicit ScorePieces(Reader a) : scores(a) {}

  POLO_DEVICE void operator()(i64 piece) const {
    const auto softmax = Softmax<T>::of(scores.logit(scores.piece_at(piece))).over_warp();
    if (lane() == 0) softmax.store(scores.piece_softmax, piece);
  }
};

// A warp for each branch: joins its pieces, and scores its relation.
template <typename T>
struct ScoreBranches {
  Scores<T> scores;

  explicit ScoreBranches(Reader a) : scores(a) {}

  POLO_DEVICE bool has_open_edge(const Edges& edges) const {
    for (i64 from = 0; from < edges.count; from += kWarp) {
      const i64 i = from + lane();
      if (ballot(i < edges.count && scores.prior(edges, i) > 0)) return true;
    }
    return false;
  }

  POLO_DEVICE void operator()(i64 branch) const {
    auto softmax = Softmax<T>::of(closed<T>());
    for (i64 i = scores.piece_ptr[branch] + lane(); i < scores.piece_ptr[branch + 1]; i += kWarp) {
      softmax.add(Softmax<T>::load(scores.piece_softmax, i));
    }
    softmax = softmax.over_warp();

    const Edges edges = scores.edges_of(branch);
    const T* u = scores.rel_query(edges.state);
    const T* vector = scores.rel_emb + edges.relation * scores.rel_dim;
    T logit = 0;
    for (i64 d = lane(); d < scores.rel_dim; d += kWarp) logit += u[d] * vector[d];
    logit = warp_sum(logit);
    if (scores.joint) logit += softmax.log_sum();
    if (!has_open_edge(edges)) logit = closed<T>();
    if (lane() == 0) {
      softmax.store(scores.branch_softmax, branch);
      scores.branch_logit[branch] = logit;
    }
  }
};

// A warp for each state: the softmax over its branches, and the entropy of the whole action.
template <typename T>
struct ScoreStates {
  Scores<T> scores;

  explicit ScoreStates(Reader a) : scores(a) {}

  POLO_DEVICE void operator()(i64 state) const {
    const i64 begin = scores.branch_ptr[state] + lane(), end = scores.branch_ptr[state + 1];
    auto softmax = Softmax<T>::of(closed<T>());
    for (i64 b = begin; b < end; b += kWarp) softmax.add(Softmax<T>::of(scores.branch_logit[b]));
    softmax = softmax.over_warp();

    T inner = 0;
    for (i64 b = begin; b < end; b += kWarp) {
      inner += std::exp(softmax.log_prob(scores.branch_logit[b])) * scores.within(b).entropy();
    }
    inner = warp_sum(inner);
    if (lane() == 0) {
      softmax.store(scores.state_softmax, state);
      scores.entropy[state] = softmax.entropy() + inner;
    }
  }
};

}  // namespace polo::cuda

// The backward pass of sample_actions and action_log_prob, by the formulas at the head of
// cpu/actions_backward.cpp. The gradients start at zero, and warps add to them atomically.
#pragma once

#include "cuda/scores.h"

namespace polo::cuda {

template <typename T>
struct Backward {
  Scores<T> scores;
  // The chosen actions are sorted by place, so those of a piece, branch or state are consecutive.
  const i64* action_ptr;   // [pieces + 1]
  const i64* place;        // [actions]: 32 * piece + lane
  const T* grad_log_prob;  // [actions]
  const T* grad_entropy;   // [states], or null
  T* line;  // [branches, 2]: an edge's logit gets q (line[0] + line[1] log q) from its branch
  const i64* ids;  // [num_ids], ascending: the nodes whose rows `grad_nodes` holds
  i64 num_ids;
  T *grad_query, *grad_rel, *grad_nodes, *grad_bias;

  explicit Backward(Reader a)
      : scores(a),
        action_ptr(a["action_ptr"]),
        place(a["place"]),
        grad_log_prob(a["grad_log_prob"]),
        grad_entropy(a["grad_entropy"]),
        line(a["line"]),
        ids(a["ids"]),
        num_ids(a["num_ids"].number()),
        grad_query(a["grad_query"]),
        grad_rel(a["grad_rel"]),
        grad_nodes(a["grad_nodes"]),
        grad_bias(a["grad_bias"]) {}

  POLO_DEVICE T* grad_u(i64 state) const {
    return grad_query + state * (scores.rel_dim + scores.node_dim);
  }
};

// A warp for each branch: the gradient of the relation's term.
template <typename T>
struct BranchesBackward {
  Backward<T> pass;

  explicit BranchesBackward(Reader a) : pass(a) {}

  // The sum of the gradients of the actions chosen in branches [from, to).
  POLO_DEVICE T chosen(i64 from, i64 to) const {
    const i64* piece_ptr = pass.scores.piece_ptr;
    const i64 begin = pass.action_ptr[piece_ptr[from]], end = pass.action_ptr[piece_ptr[to]];
    T sum = 0;
    for (i64 i = begin + lane(); i < end; i += kWarp) sum += pass.grad_log_prob[i];
    return warp_sum(sum);
  }

  POLO_DEVICE void operator()(i64 branch) const {
    const Scores<T>& scores = pass.scores;
    const Edges edges = scores.edges_of(branch);
    const T own = chosen(branch, branch + 1);
    const T total = chosen(scores.branch_ptr[edges.state], scores.branch_ptr[edges.state + 1]);
    const T log_p = scores.branch_log_prob(branch), p = std::exp(log_p);
    T grad = own - p * total, slope = 0, entropy = 0;
    if (pass.grad_entropy && log_p != closed<T>()) {
      slope = -p * pass.grad_entropy[edges.state], entropy = scores.within(branch).entropy();
      grad += slope * (log_p - entropy + scores.entropy[edges.state]);
    }
    if (lane() == 0) {
      pass.line[2 * branch] = (scores.joint ? grad : T(0)) - own + slope * entropy;
      pass.line[2 * branch + 1] = slope;
    }
    const T* u = scores.rel_query(edges.state);
    const i64 row = edges.relation * scores.rel_dim;
    for (i64 d = lane(); d < scores.rel_dim; d += kWarp) {
      atomic_add(pass.grad_u(edges.state) + d, grad * scores.rel_emb[row + d]);
      atomic_add(pass.grad_rel + row + d, grad * u[d]);
    }
  }
};

// A warp for each piece: the gradient of the neighbours' term and of the bias.
template <typename T>
struct PiecesBackward {
  Backward<T> pass;

  explicit PiecesBackward(Reader a) : pass(a) {}

  // Of the logit of this lane's edge.
  POLO_DEVICE T logit_gradient(i64 index, const Edges& piece) const {
    const T log_q = pass.scores.edge_log_prob(piece);
    const T* line = pass.line + 2 * piece.branch;
    T grad = 0;
    for (i64 i = pass.action_ptr[index]; i < pass.action_ptr[index + 1]; ++i) {
      if (pass.place[i] % kWarp == lane()) grad += pass.grad_log_prob[i];
    }
    return log_q == closed<T>() ? T(0) : grad + std::exp(log_q) * (line[0] + line[1] * log_q);
  }

  POLO_DEVICE void operator()(i64 index) const {
    const Scores<T>& scores = pass.scores;
    const Edges piece = scores.piece_at(index);
    if (piece.stays() && !scores.joint) return;
    const T grad = logit_gradient(index, piece);

    i32 slot = -1;
    if (lane() < piece.count) {
      const i64 to = scores.neighbour(piece, lane());
      slot = static_cast<i32>(find_sorted(pass.ids, 0, pass.num_ids, to));
      if (scores.bias) {
        const HiddenEdge hidden = scores.hidden_of(piece.state);
        if (to == hidden.source) atomic_add(pass.grad_bias + 2 * piece.state, grad);
        if (to == hidden.target) atomic_add(pass.grad_bias + 2 * piece.state + 1, grad);
      }
    }

    // The lanes now stand for dimensions, and take the edges in turn.
    const i64 dim = scores.node_dim;
    for (i64 from = 0; from < dim; from += kWarp) {
      const i64 d = from + lane();
      const T v = d < dim ? scores.node_query(piece.state)[d] : T(0);
      T grad_v = 0;
      for (int j = 0; j < piece.count; ++j) {
        const T edge_grad = shuffle(grad, j);
        const i64 row = shuffle(slot, j);
        if (d < dim) {
          grad_v += edge_grad * scores.node_emb[scores.neighbour(piece, j) * dim + d];
          if (row >= 0) atomic_add(pass.grad_nodes + row * dim + d, edge_grad * v);
        }
      }
      if (d < dim) atomic_add(pass.grad_u(piece.state) + scores.rel_dim + d, grad_v);
    }
  }
};

}  // namespace polo::cuda

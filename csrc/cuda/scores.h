// How the kernels divide a batch of states among warps, and what they keep of the scores.
//
// A *branch* is a state with one of its segments, or with staying put, which comes last and has
// one edge. A *piece* is up to 32 consecutive edges of a branch, one for each lane, so a hub is
// spread over many warps. Logits are never stored: whoever needs a piece's scores it again.
#pragma once

#include "cuda/arguments.h"
#include "cuda/warp.h"
#include "policy.h"

namespace polo::cuda {

// The logit and log probability of an action that cannot be taken.
template <typename T>
POLO_DEVICE T closed() {
  return static_cast<T>(-INFINITY);
}

// The sums of a softmax over logits z, with x = z - peak. `sum` is 0 if all are closed.
template <typename T>
struct Softmax {
  T peak, sum, moment;  // max z; the sum of exp(x); the sum of x exp(x)

  POLO_DEVICE static Softmax of(T logit) { return {logit, T(logit == closed<T>() ? 0 : 1), 0}; }
  // Tensors hold these as rows of three.
  POLO_DEVICE static Softmax load(const T* rows, i64 i) {
    return {rows[3 * i], rows[3 * i + 1], rows[3 * i + 2]};
  }
  POLO_DEVICE void store(T* rows, i64 i) const {
    rows[3 * i] = peak, rows[3 * i + 1] = sum, rows[3 * i + 2] = moment;
  }

  // The same sums, taken from a peak that is no lower.
  POLO_DEVICE Softmax from(T higher) const {
    if (sum == 0) return {higher, 0, 0};
    const T shift = peak - higher, scale = std::exp(shift);
    return {higher, scale * sum, scale * (moment + shift * sum)};
  }
  POLO_DEVICE void add(const Softmax& other) {
    const T higher = std::fmax(peak, other.peak);
    const Softmax a = from(higher), b = other.from(higher);
    peak = higher, sum = a.sum + b.sum, moment = a.moment + b.moment;
  }
  POLO_DEVICE Softmax over_warp() const {
    const Softmax own = from(warp_max(peak));
    return {own.peak, warp_sum(own.sum), warp_sum(own.moment)};
  }

  POLO_DEVICE T log_sum() const { return sum == 0 ? closed<T>() : peak + std::log(sum); }
  POLO_DEVICE T entropy() const { return sum == 0 ? T(0) : std::log(sum) - moment / sum; }
  POLO_DEVICE T log_prob(T logit) const {
    return logit == closed<T>() ? logit : (logit - peak) - std::log(sum);
  }
};

// Edges that leave one state over one relation: a branch, or a piece of one.
struct Edges {
  i64 branch, state, node, relation;
  i64 first, count;  // in the graph's `col`; staying put has `first` -1

  POLO_DEVICE bool stays() const { return first < 0; }
  POLO_DEVICE Edges piece(i64 index) const {
    const i64 skipped = index * kWarp, left = count - skipped;
    return {branch, state, node, relation, first + skipped, left < kWarp ? left : kWarp};
  }
};

inline Csr read_graph(Reader a) {
  return {a["rowptr"],
          a["rel"],
          a["segptr"],
          a["col"],
          a["inverse"],
          a["weight"],
          a["num_nodes"].number(),
          a["num_relations"].number()};
}

// A policy with its branches. Its `hidden` holds only edges and segments of the graph, or -1.
template <typename T>
struct Branches : Policy<T> {
  const i64* branch_ptr;    // [states + 1]
  const i64* branch_state;  // [branches]

  explicit Branches(Reader a)
      : Policy<T>{read_graph(a),
                  a["node"],
                  a["query"],
                  a["rel_emb"],
                  a["node_emb"],
                  a["hidden"],
                  a["bias"],
                  a["states"].number(),
                  a["rel_dim"].number(),
                  a["node_dim"].number(),
                  a["joint"].number() != 0},
        branch_ptr(a["branch_ptr"]),
        branch_state(a["branch_state"]) {}

  POLO_DEVICE Edges edges_of(i64 branch) const {
    const Csr& g = this->graph;
    const i64 state = branch_state[branch], at = this->node[state];
    if (branch + 1 == branch_ptr[state + 1]) return {branch, state, at, g.num_relations, -1, 1};
    const i64 segment = g.rowptr[at] + (branch - branch_ptr[state]);
    return {branch, state, at, g.rel[segment], g.segptr[segment], g.length(segment)};
  }

  POLO_DEVICE i64 neighbour(const Edges& edges, i64 i) const {
    return edges.stays() ? edges.node : this->graph.col[edges.first + i];
  }

  POLO_DEVICE HiddenEdge hidden_of(i64 state) const {
    HiddenEdge edge;
    const i64* triple = this->hidden ? this->hidden + 3 * state : nullptr;
    if (triple && triple[1] >= 0) {
      edge.source = triple[0], edge.relation = triple[1], edge.target = triple[2];
      edge.inverse = this->graph.inverse[triple[1]];
    }
    return edge;
  }

  // The edge's weight, or 0 if it is hidden.
  POLO_DEVICE float prior(const Edges& edges, i64 i) const {
    if (edges.stays()) return 1;
    if (hidden_of(edges.state).hides(edges.node, edges.relation, neighbour(edges, i))) return 0;
    return this->graph.weight ? this->graph.weight[edges.first + i] : 1.0f;
  }

  // The logit of this lane's edge of a piece, without the relation's term. The lanes read each
  // neighbour's vector together.
  POLO_DEVICE T logit(const Edges& piece) const {
    const T* v = this->node_query(piece.state);
    const i64 dim = this->node_dim;
    T parts[kWarp] = {};
    for (i64 d = lane(); d < dim; d += kWarp) {
      const T factor = v[d];
      POLO_UNROLL
      for (int j = 0; j < kWarp; ++j) {
        if (j < piece.count) {
          parts[j] = std::fma(factor, this->node_emb[neighbour(piece, j) * dim + d], parts[j]);
        }
      }
    }
    T z = warp_sums(parts);
    const float weight = lane() < piece.count ? prior(piece, lane()) : 0.0f;
    if (weight > 0 && this->graph.weight) z += std::log(static_cast<T>(weight));
    if (weight > 0 && this->bias) {
      const HiddenEdge edge = hidden_of(piece.state);
      const i64 to = neighbour(piece, lane());
      if (to == edge.source) z += this->bias[2 * piece.state];
      if (to == edge.target) z += this->bias[2 * piece.state + 1];
    }
    return weight > 0 ? z : closed<T>();
  }
};

// The scores of all branches, which the kernels of score_actions.h fill in.
template <typename T>
struct Scores : Branches<T> {
  const i64* piece_ptr;     // [branches + 1]; a branch that nobody needs has no pieces
  const i64* piece_branch;  // [pieces]
  T* piece_softmax;         // [pieces, 3]
  T* branch_softmax;        // [branches, 3]
  T* branch_logit;          // [branches]
  T* state_softmax;         // [states, 3], over the branches
  T* entropy;               // [states]; needs every branch scored

  explicit Scores(Reader a)
      : Branches<T>(a),
        piece_ptr(a["piece_ptr"]),
        piece_branch(a["piece_branch"]),
        piece_softmax(a["piece_softmax"]),
        branch_softmax(a["branch_softmax"]),
        branch_logit(a["branch_logit"]),
        state_softmax(a["state_softmax"]),
        entropy(a["entropy"]) {}

  POLO_DEVICE Edges piece_at(i64 piece) const {
    const i64 branch = piece_branch[piece];
    return this->edges_of(branch).piece(piece - piece_ptr[branch]);
  }
  POLO_DEVICE Softmax<T> within(i64 branch) const {
    return Softmax<T>::load(branch_softmax, branch);
  }
  POLO_DEVICE T branch_log_prob(i64 branch) const {
    const auto over_branches = Softmax<T>::load(state_softmax, this->branch_state[branch]);
    return over_branches.log_prob(branch_logit[branch]);
  }
  // Of this lane's edge, within its branch.
  POLO_DEVICE T edge_log_prob(const Edges& piece) const {
    return within(piece.branch).log_prob(this->logit(piece));
  }
};

}  // namespace polo::cuda

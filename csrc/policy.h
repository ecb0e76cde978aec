// What the scoring kernels know of a batch of walk states.
//
// The logit of stepping over `relation` to `neighbour` is
//   u . rel_emb[relation] + v . node_emb[neighbour] + log(edge weight),   with query = [u; v].
// A joint policy takes one softmax over all such steps and staying put. A two-level policy takes
// one over the relations and staying put, from the first term, and one within each relation.
#pragma once

#include "csr.h"

namespace polo {

template <typename T>
struct Policy {
  Csr graph;
  const i64* node;    // [states]
  const T* query;     // [states, rel_dim + node_dim]
  const T* rel_emb;   // [num_relations + 1, rel_dim]; the last row is staying put
  const T* node_emb;  // [num_nodes, node_dim]
  const i64* hidden;  // [states, 3], or null
  const T* bias;      // [states, 2], or null: added for steps to the hidden edge's two ends
  i64 states, rel_dim, node_dim;
  bool joint;
  // Only the CPU kernels set these two.
  const T* rel_bias = nullptr;                // [num_relations + 1], added to the relations' logits
  const HiddenEdge* shared_hidden = nullptr;  // stands for `hidden`, if all states have the same

  POLO_HD const T* rel_query(i64 state) const { return query + state * (rel_dim + node_dim); }
  POLO_HD const T* node_query(i64 state) const { return rel_query(state) + rel_dim; }
  POLO_HD HiddenEdge hidden_edge(i64 state) const {
    return shared_hidden ? *shared_hidden : HiddenEdge(graph, hidden, state);
  }
};

}  // namespace polo

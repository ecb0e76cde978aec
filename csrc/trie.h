// A view of a trie of metapaths. Node 0 is the root, and its children are the head relations.
#pragma once

#include "common.h"

namespace polo {

struct Trie {
  const i64* childptr;  // [nodes + 1]; a node's children are consecutive, with ascending labels
  const i64* label;     // [nodes]
  const i64* metapath;  // [nodes]; the metapath that ends here, or -1

  POLO_HD i64 child(i64 node, i64 relation) const {
    return find_sorted(label, childptr[node], childptr[node + 1], relation);
  }
  POLO_HD bool is_leaf(i64 node) const { return childptr[node] == childptr[node + 1]; }

  // The metapath of `head` that equals `steps` with its negative entries left out, or -1.
  POLO_HD i64 match(i64 head, const i64* steps, i64 length) const {
    i64 node = child(0, head);
    for (i64 i = 0; i < length && node >= 0; ++i) {
      if (steps[i] >= 0) node = child(node, steps[i]);
    }
    return node < 0 ? -1 : metapath[node];
  }
};

}  // namespace polo

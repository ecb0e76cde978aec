// Looks up each path's relations in a trie of metapaths.
#pragma once

#include "cuda/arguments.h"
#include "cuda/warp.h"
#include "trie.h"

namespace polo::cuda {

// A lane for each path.
struct MatchMetapath {
  Trie trie;
  const i64 *head, *steps;
  i64 length;
  i64* match;

  explicit MatchMetapath(Reader a)
      : trie{a["childptr"], a["label"], a["metapath"]},
        head(a["head"]),
        steps(a["steps"]),
        length(a["length"].number()),
        match(a["match"]) {}

  POLO_DEVICE void operator()(i64 path) const {
    match[path] = trie.match(head[path], steps + path * length, length);
  }
};

}  // namespace polo::cuda

// The nodes that each two of a graph's longest segments share. Rules between hubs need these
// counts for query after query, so a row is kept once it has been asked for.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <vector>

#include "csr.h"
#include "random.h"

namespace polo {

// A set of nodes, as the sum of `set_of` over them. The low half is its size, and the high half is
// a hash that tells it from other sets of that size.
using NodeSet = u64;
inline NodeSet set_of(i64 node) { return mix(0, node) << 32 | 1; }
inline u32 size_of(NodeSet nodes) { return static_cast<u32>(nodes); }

class Overlaps {
 public:
  // `back` is `Graph::back_segments`.
  Overlaps(const Csr& graph, const i64* back)
      : graph_(graph), back_(back), place_(graph.num_segments(), 0) {
    for (i64 s = 0; s < graph.num_segments(); ++s) {
      if (graph.length(s) >= kShortest) segments_.push_back(s);
    }
    if (segments_.size() > kMost) {
      std::nth_element(segments_.begin(), segments_.begin() + kMost, segments_.end(),
                       [&](i64 a, i64 b) { return graph.length(a) > graph.length(b); });
      segments_.resize(kMost);
    }
    for (std::size_t i = 0; i < segments_.size(); ++i) {
      place_[segments_[i]] = static_cast<std::uint16_t>(i + 1);
    }
    rows_ = std::make_unique<Row[]>(segments_.size());
  }

  // A segment's number among the longest, or -1.
  i64 place(i64 segment) const { return place_[segment] - 1; }

  // What one of them shares with each, by place. Threads may call this at once.
  const NodeSet* row(i64 place) const {
    NodeSet* kept = rows_[place].sets.load(std::memory_order_acquire);
    if (kept) return kept + 1;
    // Item 0 takes the short segments, which saves a branch.
    auto sets = std::make_unique<NodeSet[]>(segments_.size() + 1);
    const i64 s = segments_[place];
    for (i64 e = graph_.segptr[s]; e < graph_.segptr[s + 1]; ++e) {
      const i64 node = graph_.col[e];
      const NodeSet own = set_of(node);
      for (i64 f = graph_.first_edge(node), end = graph_.first_edge(node + 1); f < end; ++f) {
        sets[place_[back_[f]]] += own;
      }
    }
    return (rows_[place].sets.compare_exchange_strong(kept, sets.get()) ? sets.release() : kept) +
           1;
  }

 private:
  static constexpr i64 kShortest = 32;        // edges
  static constexpr std::size_t kMost = 2048;  // segments, whose rows take at most 34 MB

  struct Row {
    std::atomic<NodeSet*> sets{nullptr};
    ~Row() { delete[] sets.load(); }
  };

  const Csr graph_;
  const i64* back_;
  std::vector<std::uint16_t> place_;  // by segment: 1 + its place, or 0
  std::vector<i64> segments_;
  std::unique_ptr<Row[]> rows_;
};

}  // namespace polo

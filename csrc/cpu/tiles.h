// Groups states that stand on one node, so that its neighbours' vectors are fetched once for all.
#pragma once

#include <numeric>

#include "cpu/actions.h"

namespace polo {

constexpr i64 kTileStates = 12;
// As many neighbours as keep their vectors in the first-level cache.
constexpr i64 kBlockEdges = 96;

struct Tile {
  const i64* states;
  i64 size;
};

class Tiling {
 public:
  template <typename T>
  Tiling(const Policy<T>& policy, i64 max_size) : order_(policy.states) {
    std::iota(order_.begin(), order_.end(), 0);
    const i64* node = policy.node;
    std::stable_sort(order_.begin(), order_.end(), [&](i64 a, i64 b) { return node[a] < node[b]; });
    for (const i64& state : order_) {
      if (tiles.empty() || tiles.back().size == max_size ||
          node[*tiles.back().states] != node[state]) {
        tiles.push_back({&state, 0});
      }
      ++tiles.back().size;
    }
  }

  std::vector<Tile> tiles;

 private:
  std::vector<i64> order_;
};

// Scores every action of the tile's states. The result lasts until this thread's next call.
template <typename T>
Actions<T>* score_tile(const Policy<T>& policy, Tile tile) {
  auto& actions = scratch<std::vector<Actions<T>>>();
  actions.resize(kTileStates);
  for (i64 k = 0; k < tile.size; ++k) actions[k].start(policy, tile.states[k]);
  const i64 edges = actions[0].edges, block = tile.size > 1 ? kBlockEdges : edges;
  for (i64 from = 0; from < edges; from += block) {
    for (i64 k = 0; k < tile.size; ++k) actions[k].score_edges(from, std::min(edges, from + block));
  }
  for (i64 k = 0; k < tile.size; ++k) actions[k].finish();
  return actions.data();
}

// Items listed by the group that each belongs to, in their own order.
class Buckets {
 public:
  Buckets(const i64* group, i64 count, i64 groups) : ptr_(groups + 2), items_(count) {
    for (i64 i = 0; i < count; ++i) ++ptr_[group[i] + 2];
    std::partial_sum(ptr_.begin(), ptr_.end(), ptr_.begin());
    for (i64 i = 0; i < count; ++i) items_[ptr_[group[i] + 1]++] = i;
  }

  struct Range {
    const i64 *first, *last;
    const i64* begin() const { return first; }
    const i64* end() const { return last; }
  };
  Range operator[](i64 group) const {
    return {items_.data() + ptr_[group], items_.data() + ptr_[group + 1]};
  }

 private:
  std::vector<i64> ptr_, items_;
};

}  // namespace polo

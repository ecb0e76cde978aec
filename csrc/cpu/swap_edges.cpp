// Rewires each relation by XSwap: edges (a, b) and (c, d) become (a, d) and (c, b), unless that
// would make a loop or a duplicate. Every segment keeps its length, so only `col` and `weight` are
// new. One thread runs the whole chain of a relation.
#include <stdexcept>

#include "cpu/graph.h"
#include "cpu/key_sets.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"
#include "random.h"

namespace polo {
namespace {

constexpr i64 kAhead = 8;  // attempts between the stages of prefetching
// A bit for each pair of nodes is the faster set while it takes at most 128 bytes for each edge.
constexpr u64 kBitsPerEdge = 1024;

// A segment with the node that owns it.
struct End {
  i64 segment, node;
};

// An edge between two `End`s, by their places in the relation's list.
struct Edge {
  i32 from, to;
};

[[noreturn]] void lacks_inverse() {
  throw std::invalid_argument("csr lacks an edge's inverse; use build_csr");
}

class Relation {
 public:
  // The ends are the heads and then the tails. A symmetric relation has heads only.
  Relation(const Csr& graph, const std::vector<End>& heads, const std::vector<End>& tails)
      : graph_(graph), symmetric_(&heads == &tails), ends_(heads) {
    first_tail_ = symmetric_ ? 0 : heads.size(), heads_ = heads.size(), tails_ = tails.size();
    if (!symmetric_) ends_.insert(ends_.end(), tails.begin(), tails.end());
    auto& place = scratch<SparseMap<i32>>();
    place.reset(graph.num_nodes);
    for (u64 i = 0; i < tails_; ++i) place[tails[i].node] = static_cast<i32>(first_tail_ + i);

    // Loops are listed last, and take no part in the swaps.
    std::vector<std::pair<Edge, i64>> loops;
    for (i32 from = 0; from < static_cast<i32>(heads_); ++from) {
      const auto [segment, node] = heads[from];
      for (i64 e = graph.segptr[segment]; e < graph.segptr[segment + 1]; ++e) {
        if (!place.contains(graph.col[e])) lacks_inverse();
        const Edge edge{from, place.get(graph.col[e])};
        if (graph.col[e] == node) {
          loops.push_back({edge, e});
        } else if (!symmetric_ || edge.from < edge.to) {
          add(edge, e);
        }
      }
    }
    movable_ = static_cast<i64>(edges_.size());
    for (auto [edge, e] : loops) add(edge, e);
  }

  void shuffle(u64 seed, i64 sweeps) {
    if (movable_ < 2) return;
    if (heads_ * tails_ <= kBitsPerEdge * movable_) {
      run_chain(BitSet(heads_ * tails_), seed, sweeps);
    } else {
      run_chain(HashSet(movable_), seed, sweeps);
    }
  }

  // Lists each end's neighbours in any order, and then transposes those lists, which sorts them.
  void write(i32* col, float* weight) const {
    std::vector<i64> start{0};
    for (const End& end : ends_) start.push_back(start.back() + graph_.length(end.segment));
    std::vector<i64> next(start);
    std::vector<std::pair<i32, float>> lists(start.back());
    i64 listed = 0;
    const auto list = [&](i32 at, i32 other, float value) {
      if (next[at] == start[at + 1]) lacks_inverse();
      lists[next[at]++] = {other, value}, ++listed;
    };
    for (std::size_t i = 0; i < edges_.size(); ++i) {
      const auto [from, to] = edges_[i];
      const float value = weight ? weights_[i] : 1.0f;
      list(from, to, value);
      if (from != to) list(to, from, value);
    }
    if (listed != start.back()) lacks_inverse();

    for (std::size_t at = 0; at < ends_.size(); ++at) next[at] = graph_.segptr[ends_[at].segment];
    for (std::size_t at = 0; at < ends_.size(); ++at) {
      for (i64 i = start[at]; i < start[at + 1]; ++i) {
        const i64 e = next[lists[i].first]++;
        col[e] = static_cast<i32>(ends_[at].node);
        if (weight) weight[e] = lists[i].second;
      }
    }
  }

 private:
  void add(Edge edge, i64 e) {
    edges_.push_back(edge);
    if (graph_.weight) weights_.push_back(graph_.weight[e]);
  }

  u64 key(i32 from, i32 to) const {
    if (symmetric_) return std::min(from, to) * tails_ + std::max(from, to);
    return from * tails_ + (to - first_tail_);
  }

  // A sweep offers each edge in turn a partner that is drawn uniformly.
  template <typename Set>
  void run_chain(Set taken, u64 seed, i64 sweeps) {
    Edge* const edges = edges_.data();
    const i64 count = movable_;
    for (i64 i = 0; i < count; ++i) taken.insert(key(edges[i].from, edges[i].to));
    // An undirected partner may be met from either end, which its lowest bit decides.
    std::vector<i64> partners(count);
    const auto partner = [&](i64 i) {
      const Edge edge = edges[partners[i] / 2];
      return partners[i] % 2 ? Edge{edge.to, edge.from} : edge;
    };
    for (i64 sweep = 0; sweep < sweeps; ++sweep) {
      const u64 state = mix(seed, sweep);
      for (i64 i = 0; i < count; ++i) {
        const u64 bits = mix(state, i);
        partners[i] = 2 * static_cast<i64>(uniform(bits) * count) + (symmetric_ & bits);
      }
      for (i64 i = 0; i < count; ++i) {
        if (i + 2 * kAhead < count) {
          __builtin_prefetch(edges + partners[i + 2 * kAhead] / 2);
          const Edge x = edges[i + kAhead], y = partner(i + kAhead);
          taken.prefetch(key(x.from, y.to)), taken.prefetch(key(y.from, x.to));
          taken.prefetch(key(x.from, x.to)), taken.prefetch(key(y.from, y.to));
        }
        if (i % (1 << 20) == 0) check_signals();
        const auto [a, b] = edges[i];
        const auto [c, d] = partner(i);
        const bool has_ad = taken.contains(key(a, d)), has_cb = taken.contains(key(c, b));
        if (has_ad | has_cb) continue;
        if (ends_[a].node == ends_[d].node || ends_[c].node == ends_[b].node) continue;
        taken.erase(key(a, b)), taken.erase(key(c, d));
        taken.insert(key(a, d)), taken.insert(key(c, b));
        edges[i] = {a, d}, edges[partners[i] / 2] = {c, b};
      }
    }
  }

  const Csr& graph_;
  const bool symmetric_;
  std::vector<End> ends_;
  u64 first_tail_, heads_, tails_;
  std::vector<Edge> edges_;
  std::vector<float> weights_;
  i64 movable_;
};

nb::tuple swap_edges(const Graph& graph, i64 seed, i64 sweeps) {
  std::vector<std::vector<End>> ends(graph.num_relations);
  std::vector<i64> size(graph.num_relations), order;
  for (i64 node = 0; node < graph.num_nodes; ++node) {
    for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
      ends[graph.rel[s]].push_back({s, node});
      size[graph.rel[s]] += graph.length(s);
    }
  }
  for (i64 r = 0; r < graph.num_relations; ++r) {
    if (r <= graph.inverse[r]) order.push_back(r);
  }
  // The longest chains start first, so that the threads finish together.
  std::sort(order.begin(), order.end(), [&](i64 a, i64 b) { return size[a] > size[b]; });

  Out<i32> col(graph.num_edges());
  Out<float> weight(graph.weight ? graph.num_edges() : 0);
  parallel_for(order.size(), 1, [&](i64 task) {
    const i64 r = order[task];
    Relation relation(graph, ends[r], ends[graph.inverse[r]]);
    relation.shuffle(mix(seed, r), sweeps);
    relation.write(col.data(), graph.weight ? weight.data() : nullptr);
  });
  return results(col, weight);
}

Export exported([](nb::module_& m) { m.def("swap_edges", swap_edges); });

}  // namespace
}  // namespace polo

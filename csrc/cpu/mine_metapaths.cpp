// Finds the metapaths that link the ends of given edges, by searching from both ends at once.
#include <array>
#include <mutex>
#include <stdexcept>
#include <string>
#include <thread>
#include <unordered_map>

#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"
#include "random.h"

namespace polo {
namespace {

constexpr i64 kMaxHops = 8;  // limits.MAX_HOPS
// A metapath's key is the polynomial in kBase of its relations, so two halves join in one step.
constexpr u64 kBase = 0x5851F42D4C957F2Dull;

using Metapath = std::array<i32, kMaxHops>;

struct Tally {
  Metapath metapath;
  i64 support = 0, last_edge = -1;
};
using Table = std::unordered_map<u64, Tally>;

// The end of a metapath from one side. `parent` indexes that side's previous level.
struct State {
  u64 key;
  i32 node, relation;
  i64 parent;
};

// The search from one end of an edge. Relations are stored as walked from source to target.
struct Side {
  std::array<std::vector<State>, kMaxHops + 1> levels;
  i64 depth;
  u64 power;  // kBase ^ depth
  bool backward;

  void start(i64 node, bool from_target) {
    levels[0].assign(1, State{0, static_cast<i32>(node), -1, -1});
    depth = 0, power = 1, backward = from_target;
  }
  std::vector<State>& states() { return levels[depth]; }

  i64 cost(const Graph& graph) {
    i64 sum = 0;
    for (const State& state : states()) sum += graph.degree(state.node);
    return sum;
  }

  // Writes the relations that lead to `state` into a metapath of `length` hops.
  void write(State state, i64 length, Metapath& metapath) const {
    for (i64 level = depth; level > 0; state = levels[--level][state.parent]) {
      metapath[backward ? length - level : level - 1] = state.relation;
    }
  }
};

// Keeps a random share `budget / cost` of the states, whatever their order.
struct Thinning {
  u64 seed;
  i64 cost, budget;
  bool keeps(const State& state) const {
    if (cost <= budget) return true;
    const double u = uniform(mix(mix(seed, state.key), state.node));
    return u * static_cast<double>(cost) < static_cast<double>(budget);
  }
};

class Search {
 public:
  void run(const Graph& graph, const i64* triple, const HiddenEdge& hidden, i64 id, i64 max_hops,
           i64 budget, u64 seed, Table& table) {
    sides_[0].start(triple[0], false), sides_[1].start(triple[2], true);
    for (i64 length = 1; length <= max_hops; ++length) {
      const i64 costs[2] = {sides_[0].cost(graph), sides_[1].cost(graph)};
      const bool cheaper = costs[1] < costs[0];
      Side &near = sides_[cheaper], &far = sides_[!cheaper];
      far_.reset(graph.num_nodes);
      for (i64 i = 0; i < static_cast<i64>(far.states().size()); ++i) {
        Range& range = far_[far.states()[i].node];
        if (!range.size++) range.begin = i;
      }
      expand(graph, hidden, near, {mix(seed, 2 * length), costs[cheaper], budget},
             length == max_hops);
      i64 pairs = 0;
      for (const State& state : near.states()) pairs += far_.get(state.node).size;
      join(near, far, {mix(seed, 2 * length + 1), pairs, budget}, id, table);
    }
  }

 private:
  struct Range {
    i64 begin = 0, size = 0;
  };

  // Takes one hop. Every level but the last is sorted by node and holds each state once.
  void expand(const Graph& graph, const HiddenEdge& hidden, Side& side, Thinning thin, bool last) {
    const std::vector<State>& from = side.levels[side.depth];
    std::vector<State>& to = side.levels[side.depth + 1];
    to.clear();
    for (i64 parent = 0; parent < static_cast<i64>(from.size()); ++parent) {
      const State state = from[parent];
      if (!thin.keeps(state)) continue;
      for (i64 s = graph.rowptr[state.node]; s < graph.rowptr[state.node + 1]; ++s) {
        const i64 blocked = hidden.blocked(state.node, graph.rel[s]);
        if (blocked == kAll) continue;
        const i32 relation =
            side.backward ? static_cast<i32>(graph.inverse[graph.rel[s]]) : graph.rel[s];
        const u64 digit = static_cast<u64>(relation) + 1;
        const u64 key = side.backward ? digit * side.power + state.key : state.key * kBase + digit;
        for (i64 e = graph.segptr[s], end = graph.segptr[s + 1]; e < end; ++e) {
          const i32 node = graph.col[e];
          if ((last && !far_.contains(node)) || node == blocked) continue;
          to.push_back({key, node, relation, parent});
        }
      }
    }
    ++side.depth, side.power *= kBase;
    if (last) return;
    auto id = [](const State& state) { return std::pair(state.node, state.key); };
    std::sort(to.begin(), to.end(), [&](auto& a, auto& b) { return id(a) < id(b); });
    to.erase(std::unique(to.begin(), to.end(), [&](auto& a, auto& b) { return id(a) == id(b); }),
             to.end());
  }

  void join(Side& near, Side& far, Thinning thin, i64 edge, Table& table) const {
    const i64 length = near.depth + far.depth;
    for (const State& a : near.states()) {
      const Range range = far_.get(a.node);
      if (!range.size || !thin.keeps(a)) continue;
      for (i64 i = range.begin; i < range.begin + range.size; ++i) {
        const State& b = far.states()[i];
        Tally& tally =
            table[near.backward ? b.key * near.power + a.key : a.key * far.power + b.key];
        if (tally.last_edge == edge) continue;
        tally.last_edge = edge;
        if (tally.support++) continue;
        tally.metapath.fill(-1);
        near.write(a, length, tally.metapath), far.write(b, length, tally.metapath);
      }
    }
  }

  Side sides_[2];
  SparseMap<Range> far_;  // the states of the side that waits, by node
};

void check_size(const Table& table, i64 limit) {
  if (static_cast<i64>(table.size()) > limit) {
    throw std::invalid_argument("more than " + std::to_string(limit) +
                                " metapaths link these edges; lower max_hops");
  }
}

nb::tuple mine_metapaths(const Graph& graph, In<i64> edges, i64 max_hops, i64 min_support,
                         i64 budget, i64 limit, i64 seed, Maybe<i64> hidden) {
  std::unordered_map<std::thread::id, Table> tables;
  std::mutex mutex;
  parallel_for(rows(edges), 1, [&](i64 i) {
    const HiddenEdge unseen(graph, hidden ? hidden->data() : edges.data(), i);
    std::unique_lock lock(mutex);
    Table& table = tables[std::this_thread::get_id()];
    lock.unlock();
    scratch<Search>().run(graph, edges.data() + 3 * i, unseen, i, max_hops, budget, mix(seed, i),
                          table);
    check_size(table, limit);
  });

  Table merged;
  for (auto& [thread, table] : tables) {
    merged.merge(table);  // leaves behind the metapaths that both hold
    for (const auto& [key, tally] : table) merged[key].support += tally.support;
  }
  check_size(merged, limit);
  std::vector<Tally> found;
  for (const auto& [key, tally] : merged) {
    if (tally.support >= min_support) found.push_back(tally);
  }
  std::sort(found.begin(), found.end(), [](auto& a, auto& b) { return a.metapath < b.metapath; });

  Out<i64> body(found.size(), max_hops), support(found.size());
  for (i64 m = 0; m < static_cast<i64>(found.size()); ++m) {
    std::copy_n(found[m].metapath.begin(), max_hops, body.data() + m * max_hops);
    support[m] = found[m].support;
  }
  return results(body, support);
}

Export exported([](nb::module_& m) { m.def("mine_metapaths", mine_metapaths); });

}  // namespace
}  // namespace polo

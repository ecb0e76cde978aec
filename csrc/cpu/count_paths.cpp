// Counts the paths of every metapath of a trie from each source to its candidates. Metapaths
// that start alike share the work. The last step runs from whichever side has fewer edges.
#include "cpu/arrivals.h"
#include "cpu/damping.h"
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "trie.h"

namespace polo {
namespace {

// The number of paths, and the sum of their damped weights.
typedef double Sum __attribute__((vector_size(16)));

constexpr std::ptrdiff_t kAhead = 4;  // segments that are prefetched

struct Entry {
  i64 slot, metapath;
  double count;
  float damped;
};

struct Reached {
  i64 node;
  Sum sum;
};

// A segment through which paths leave a node.
struct Exit {
  const Reached* from;
  i64 segment;
};

// The sums at each node, and the nodes whose sum is not zero.
struct Sums {
  std::vector<Sum> at;
  std::vector<i32> nodes;
  i64 size = 0;

  void reset(i64 num_nodes) {
    for (i64 i = 0; i < size; ++i) at[nodes[i]] = Sum{};
    size = 0;
    if (static_cast<i64>(at.size()) < num_nodes) at.resize(num_nodes), nodes.resize(num_nodes + 1);
  }
};

struct Workspace {
  Sums sums;
  Candidates candidates;
  std::vector<Sum> at_candidate;
  std::vector<Exit> exits;
  std::vector<i64> hits;
  std::deque<std::vector<Reached>> frontiers;  // by depth
};

class Counter {
 public:
  Counter(const Csr& graph, const float* damping, const Trie& trie, HiddenEdge hidden, i64 source,
          const i64* candidates, i64 width, i64 first_slot, std::vector<Entry>& out)
      : graph_(graph),
        damping_(damping),
        trie_(trie),
        hidden_(hidden),
        source_(source),
        candidates_(candidates),
        width_(width),
        first_slot_(first_slot),
        out_(out) {}

  void run(i64 root, u64 call) {
    w_.candidates.use(graph_, candidates_, width_, call);
    w_.at_candidate.assign(width_ + 1, Sum{}), w_.hits.resize(width_);
    w_.sums.reset(graph_.num_nodes);
    w_.sums.at[source_] = Sum{1, 1};
    w_.sums.nodes[w_.sums.size++] = static_cast<i32>(source_);
    visit(root);
  }

 private:
  // `sums` holds the paths that lead to this node of the trie.
  void visit(i64 at) {
    if (depth_ == w_.frontiers.size()) w_.frontiers.emplace_back();
    std::vector<Reached>& frontier = w_.frontiers[depth_];
    frontier.clear();
    for (i64 i = 0; i < w_.sums.size; ++i) {
      const i64 node = w_.sums.nodes[i];
      if (w_.sums.at[node][0] > 0) frontier.push_back({node, w_.sums.at[node]});
    }
    if (frontier.empty()) return;
    for (bool leaves : {true, false}) {
      for (i64 child = trie_.childptr[at]; child < trie_.childptr[at + 1]; ++child) {
        const i64 relation = trie_.label[child];
        if (trie_.is_leaf(child) != leaves || relation < 0 || relation >= graph_.num_relations)
          continue;
        leaves ? finish(frontier, relation) : advance(frontier, relation, child);
        if (leaves) emit(relation, trie_.metapath[child]);
      }
    }
    check_signals();
  }

  double undamp(i64 node, i64 relation) const {
    return polo::undamp(graph_, hidden_, node, relation);
  }

  // Calls `visit` once for each node that is an end of a hidden edge.
  template <typename Visit>
  void for_each_hidden_end(const Visit& visit) const {
    visit(hidden_.source);
    if (hidden_.target != kAll) {
      if (hidden_.target != hidden_.source) visit(hidden_.target);
      return;
    }
    const i64 segment = graph_.find_segment(hidden_.source, hidden_.relation);
    for (i64 e = graph_.segptr[segment]; e < graph_.segptr[segment + 1]; ++e) {
      if (graph_.col[e] != hidden_.source) visit(graph_.col[e]);
    }
  }

  bool touches_hidden(i64 relation) const {
    return relation == hidden_.relation || relation == hidden_.inverse;
  }

  template <typename Add>
  void push(const std::vector<Reached>& frontier, i64 relation, const Add& add) const {
    // Finding the segments first lets their cache misses overlap.
    if (w_.exits.size() < frontier.size()) w_.exits.resize(frontier.size());
    Exit *exit = w_.exits.data(), *last = exit;
    for (const Reached& from : frontier) {
      const i64 segment = graph_.find_segment(from.node, relation);
      __builtin_prefetch(graph_.segptr + std::max<i64>(segment, 0));
      *last = {&from, segment}, last += segment >= 0;
    }
    for (; exit != last; ++exit) {
      const i64 ahead = graph_.segptr[exit[std::min(kAhead, last - exit - 1)].segment];
      __builtin_prefetch(graph_.col + ahead), __builtin_prefetch(damping_ + ahead);
      const Reached& from = *exit->from;
      const i64 segment = exit->segment;
      const i64 blocked = hidden_.blocked(from.node, relation);
      if (blocked == kAll) continue;
      const Sum sum = from.sum * Sum{1, undamp(from.node, relation)};
      const i32* col = graph_.col;
      const float* damping = damping_;
      for (i64 e = graph_.segptr[segment], end = graph_.segptr[segment + 1]; e < end; ++e) {
        if (col[e] != blocked) add(col[e], sum * Sum{1, damping[e]});
      }
    }
  }

  [[gnu::noinline]] void advance(const std::vector<Reached>& frontier, i64 relation, i64 child) {
    w_.sums.reset(graph_.num_nodes);
    Sum* sums = w_.sums.at.data();
    i32* next = w_.sums.nodes.data();
    // Whether a node is new is hard to predict, so it is listed without a branch.
    push(frontier, relation, [sums, &next](i32 to, Sum sum) {
      const Sum before = sums[to];
      *next = to, next += !(before[0] > 0);
      sums[to] = before + sum;
    });
    w_.sums.size = next - w_.sums.nodes.data();
    if (!w_.sums.size) return;
    if (trie_.metapath[child] >= 0) {
      for (i64 j : w_.candidates.listed()) w_.at_candidate[j + 1] = sums[candidates_[j]];
      emit(relation, trie_.metapath[child]);
    }
    if (touches_hidden(relation)) {
      for_each_hidden_end([&](i64 end) { sums[end][1] *= undamp(end, graph_.inverse[relation]); });
    }
    sums[source_] = Sum{};
    ++depth_, visit(child), --depth_;
  }

  [[gnu::noinline]] void finish(const std::vector<Reached>& frontier, i64 relation) {
    Sum* at_candidate = w_.at_candidate.data();
    const Arrivals& arrivals = w_.candidates.arrivals(graph_, damping_, relation);
    const bool may_be_hidden = touches_hidden(relation);
    const bool is_sparse = 8 * static_cast<i64>(frontier.size()) < arrivals.edges;
    if (!arrivals.ptr.empty() && !may_be_hidden && is_sparse) {
      for (const Reached& from : frontier) {
        if (from.node < arrivals.low || from.node >= arrivals.high) continue;
        const i64* ptr = &arrivals.ptr[from.node - arrivals.low];
        for (i64 e = ptr[0]; e < ptr[1]; ++e) {
          const Arrivals::Edge edge = arrivals.by_start[e];
          at_candidate[edge.column + 1] += from.sum * Sum{1, edge.damping};
        }
      }
      return;
    }
    if (!pulling_is_cheaper(frontier, relation, arrivals)) {
      // Column 0 takes what arrives at other nodes, which saves a branch.
      return push(frontier, relation,
                  [&](i64 to, Sum sum) { at_candidate[w_.candidates.column(to)] += sum; });
    }
    const Sum* sums = w_.sums.at.data();
    for (auto [j, segment] : arrivals.segments) {
      const i64 begin = graph_.segptr[segment], end = graph_.segptr[segment + 1];
      Sum total{};
      if (may_be_hidden) {
        for (i64 e = begin; e < end; ++e) {
          const i64 from = graph_.col[e];
          if (sums[from][0] == 0 || hidden_.hides(from, relation, candidates_[j])) continue;
          total += sums[from] * Sum{1, damping_[e] * undamp(from, relation)};
        }
      } else {
        Sum other{};  // two chains of additions hide each other's latency
        i64 e = begin;
        for (; e + 1 < end; e += 2) {
          total += sums[graph_.col[e]] * Sum{1, damping_[e]};
          other += sums[graph_.col[e + 1]] * Sum{1, damping_[e + 1]};
        }
        total += e < end ? other + sums[graph_.col[e]] * Sum{1, damping_[e]} : other;
      }
      at_candidate[j + 1] = total;
    }
  }

  bool pulling_is_cheaper(const std::vector<Reached>& frontier, i64 relation,
                          const Arrivals& arrivals) const {
    constexpr i64 kLookup = 24;  // finding a segment, in edges
    i64 cost = kLookup * static_cast<i64>(frontier.size());
    for (auto from = frontier.begin(); cost < arrivals.edges && from != frontier.end(); ++from) {
      const i64 segment = graph_.find_segment(from->node, relation);
      if (segment >= 0) cost += 2 * graph_.length(segment);
    }
    return cost >= arrivals.edges;
  }

  [[gnu::noinline]] void emit(i64 relation, i64 metapath) {
    i64* last = w_.hits.data();
    const Sum* at_candidate = w_.at_candidate.data() + 1;
    for (i64 j = 0, width = width_; j < width; ++j) *last = j, last += at_candidate[j][0] > 0;
    for (const i64* hit = w_.hits.data(); hit != last; ++hit) {
      const i64 j = *hit;
      Sum& sum = w_.at_candidate[j + 1];
      const double damped = sum[1] * undamp(candidates_[j], graph_.inverse[relation]);
      if (metapath >= 0)
        out_.push_back({first_slot_ + j, metapath, sum[0], static_cast<float>(damped)});
      sum = Sum{};
    }
  }

  const Csr& graph_;
  const float* damping_;
  const Trie& trie_;
  const HiddenEdge hidden_;
  const i64 source_, *candidates_, width_, first_slot_;
  std::vector<Entry>& out_;
  std::size_t depth_ = 0;
  Workspace& w_ = scratch<Workspace>();
};

nb::tuple count_paths(const Graph& graph, In<i64> childptr, In<i64> label, In<i64> metapath,
                      In<i64> source, In<i64> head, In<i64> candidates, Maybe<i64> hidden) {
  const Trie trie{childptr.data(), label.data(), metapath.data()};
  const float* damping = graph.damping();
  const i64 queries = rows(source), width = columns(candidates);
  std::vector<std::vector<Entry>> entries(queries);
  static std::atomic<u64> calls{0};
  const u64 call = ++calls;
  parallel_for(queries, 1, [&](i64 q) {
    const i64 root = trie.child(0, head.data()[q]);
    if (root < 0) return;
    auto& found = scratch<std::vector<Entry>>();
    found.clear();
    Counter(graph, damping, trie, {graph, data_or_null(hidden), q}, source.data()[q],
            candidates.data() + q * width, width, q * width, found)
        .run(root, call);
    entries[q] = found;
  });
  return results(gather_field(entries, &Entry::slot), gather_field(entries, &Entry::metapath),
                 gather_field(entries, &Entry::count), gather_field(entries, &Entry::damped));
}

Export exported([](nb::module_& m) { m.def("count_paths", count_paths); });

}  // namespace
}  // namespace polo

// Counts the paths of every metapath of a trie from each source to its candidates. Metapaths
// that start alike share the work. The last step runs from whichever side has fewer edges.
#include <cmath>
#include <deque>

#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"
#include "trie.h"

namespace polo {
namespace {

// The number of paths, and the sum of their damped weights.
typedef double Sum __attribute__((vector_size(16)));

struct Entry {
  i64 slot, metapath;
  double count;
  float damped;
};

struct Reached {
  i64 node;
  Sum sum;
};

// The segments through which one relation arrives at the candidates.
struct Arrivals {
  std::vector<std::pair<i64, i64>> segments;  // (candidate's column, its segment)
  i64 edges = 0;
};

struct Workspace {
  SparseMap<Sum> sums;
  SparseMap<i32> column;   // 1 + a candidate's column
  SparseMap<i32> arrival;  // by relation, 1 + its place in `arrivals`
  std::deque<Arrivals> arrivals;
  std::vector<Sum> at_candidate;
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

  void run(i64 root) {
    w_.column.reset(graph_.num_nodes);
    for (i64 j = width_ - 1; j >= 0; --j) {
      if (candidates_[j] >= 0) w_.column[candidates_[j]] = static_cast<i32>(j + 1);
    }
    w_.arrival.reset(graph_.num_relations);
    w_.at_candidate.assign(width_ + 1, Sum{});
    w_.sums.reset(graph_.num_nodes);
    w_.sums[source_] = Sum{1, 1};
    visit(root);
  }

 private:
  // `sums` holds the paths that lead to this node of the trie.
  void visit(i64 at) {
    std::vector<Reached> frontier;
    frontier.reserve(w_.sums.keys().size());
    for (i64 node : w_.sums.keys()) {
      if (w_.sums.get(node)[0] > 0) frontier.push_back({node, w_.sums.get(node)});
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

  // Hiding an edge lowers the degrees at its ends, which raises their other edges' weights.
  double undamp(i64 node, i64 relation) const {
    if (hidden_.blocked(node, relation) < 0) return 1;
    const double degree = static_cast<double>(graph_.length(graph_.find_segment(node, relation)));
    return degree > 1 ? std::sqrt(degree / (degree - 1)) : 1;
  }

  template <typename Add>
  void push(const std::vector<Reached>& frontier, i64 relation, const Add& add) const {
    for (const Reached& from : frontier) {
      const i64 segment = graph_.find_segment(from.node, relation);
      if (segment < 0) continue;
      const i64 blocked = hidden_.blocked(from.node, relation);
      const Sum sum = from.sum * Sum{1, undamp(from.node, relation)};
      for (i64 e = graph_.segptr[segment], end = graph_.segptr[segment + 1]; e < end; ++e) {
        if (graph_.col[e] != blocked) add(graph_.col[e], sum * Sum{1, damping_[e]});
      }
    }
  }

  void advance(const std::vector<Reached>& frontier, i64 relation, i64 child) {
    SparseMap<Sum>& sums = w_.sums;
    sums.reset(graph_.num_nodes);
    push(frontier, relation, [&](i64 to, Sum sum) { sums[to] += sum; });
    if (trie_.metapath[child] >= 0) {
      for (i64 j = 0; j < width_; ++j) {
        if (is_listed(j)) w_.at_candidate[j + 1] = sums.get(candidates_[j]);
      }
      emit(relation, trie_.metapath[child]);
    }
    if (hidden_.source >= 0) {
      for (i64 end : {hidden_.source, hidden_.target}) {
        if (sums.contains(end)) sums[end][1] *= undamp(end, graph_.inverse[relation]);
        if (hidden_.source == hidden_.target) break;
      }
    }
    sums[source_] = Sum{};
    visit(child);
  }

  void finish(const std::vector<Reached>& frontier, i64 relation) {
    Sum* at_candidate = w_.at_candidate.data();
    const Arrivals& arrivals = arrivals_by(relation);
    if (!pulling_is_cheaper(frontier, relation, arrivals)) {
      // Column 0 takes what arrives at other nodes, which saves a branch.
      return push(frontier, relation,
                  [&](i64 to, Sum sum) { at_candidate[w_.column.get(to)] += sum; });
    }
    const bool touches_hidden = relation == hidden_.relation || relation == hidden_.inverse;
    for (auto [j, segment] : arrivals.segments) {
      const i64 begin = graph_.segptr[segment], end = graph_.segptr[segment + 1];
      Sum total{};
      if (touches_hidden) {
        for (i64 e = begin; e < end; ++e) {
          const i64 from = graph_.col[e];
          if (hidden_.blocked(from, relation) == candidates_[j]) continue;
          total += w_.sums.get(from) * Sum{1, damping_[e] * undamp(from, relation)};
        }
      } else {
        for (i64 e = begin; e < end; ++e) total += w_.sums.get(graph_.col[e]) * Sum{1, damping_[e]};
      }
      at_candidate[j + 1] = total;
    }
  }

  bool pulling_is_cheaper(const std::vector<Reached>& frontier, i64 relation,
                          const Arrivals& arrivals) const {
    constexpr i64 kLookup = 16;  // finding a segment, in edges
    i64 cost = kLookup * static_cast<i64>(frontier.size());
    for (auto from = frontier.begin(); cost < arrivals.edges && from != frontier.end(); ++from) {
      const i64 segment = graph_.find_segment(from->node, relation);
      if (segment >= 0) cost += 2 * graph_.length(segment);
    }
    return cost >= arrivals.edges;
  }

  const Arrivals& arrivals_by(i64 relation) {
    if (!w_.arrival.contains(relation)) {
      const std::size_t place = w_.arrival.keys().size();
      if (place == w_.arrivals.size()) w_.arrivals.emplace_back();
      Arrivals& arrivals = w_.arrivals[place];
      arrivals.segments.clear(), arrivals.edges = 0;
      for (i64 j = 0; j < width_; ++j) {
        if (!is_listed(j)) continue;
        const i64 segment = graph_.find_segment(candidates_[j], graph_.inverse[relation]);
        if (segment < 0) continue;
        arrivals.segments.push_back({j, segment});
        arrivals.edges += graph_.length(segment) + 4;
      }
      w_.arrival[relation] = static_cast<i32>(place + 1);
    }
    return w_.arrivals[w_.arrival.get(relation) - 1];
  }

  bool is_listed(i64 j) const {
    return candidates_[j] >= 0 && w_.column.get(candidates_[j]) == j + 1;
  }

  void emit(i64 relation, i64 metapath) {
    for (i64 j = 0; j < width_; ++j) {
      Sum& sum = w_.at_candidate[j + 1];
      if (sum[0] == 0) continue;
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
  Workspace& w_ = scratch<Workspace>();
};

nb::tuple count_paths(const Graph& graph, In<i64> childptr, In<i64> label, In<i64> metapath,
                      In<i64> source, In<i64> head, In<i64> candidates, Maybe<i64> hidden) {
  const Trie trie{childptr.data(), label.data(), metapath.data()};
  const float* damping = graph.damping();
  const i64 queries = rows(source), width = columns(candidates);
  std::vector<std::vector<Entry>> entries(queries);
  parallel_for(queries, 1, [&](i64 q) {
    const i64 root = trie.child(0, head.data()[q]);
    if (root < 0) return;
    auto& found = scratch<std::vector<Entry>>();
    found.clear();
    Counter(graph, damping, trie, {graph, data_or_null(hidden), q}, source.data()[q],
            candidates.data() + q * width, width, q * width, found)
        .run(root);
    entries[q] = found;
  });
  return results(gather_field(entries, &Entry::slot), gather_field(entries, &Entry::metapath),
                 gather_field(entries, &Entry::count), gather_field(entries, &Entry::damped));
}

Export exported([](nb::module_& m) { m.def("count_paths", count_paths); });

}  // namespace
}  // namespace polo

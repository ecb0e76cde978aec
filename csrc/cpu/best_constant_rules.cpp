// Mines, for each (query, candidate) pair, the best one-step rules with constants that predict it.
//
// For the query r(s, ?) and the candidate c, a rule is  r(X, c) <= b(X, d)  for an edge b(s, d), or
// r(s, Y) <= b(Y, d)  for an edge b(c, d). Its confidence is counted without the pair itself, so
// that a training query looks like a new one.
//
// With `distinct`, only the best of the rules that have the same supporting nodes is kept. A set of
// nodes is known by its fingerprint, the sum of a 64-bit hash of each.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"
#include "random.h"

namespace polo {
namespace {

// The best rules so far on one side of one pair. A rule is named by its body's edge.
struct Ranking {
  float* confidence;
  i64* edge;
  u64* fingerprint;  // null if rules need not be distinct
  i64 size;

  void offer(float value, i64 body, u64 supporters) const {
    // The rule that would make way: one with the same supporters, or else the last.
    i64 i = size - 1;
    if (!(value > confidence[i])) return;
    if (fingerprint) i = std::find(fingerprint, fingerprint + i, supporters) - fingerprint;
    if (!(value > confidence[i])) return;
    for (; i > 0 && value > confidence[i - 1]; --i) {
      confidence[i] = confidence[i - 1], edge[i] = edge[i - 1];
      if (fingerprint) fingerprint[i] = fingerprint[i - 1];
    }
    confidence[i] = value, edge[i] = body;
    if (fingerprint) fingerprint[i] = supporters;
  }
};

// For each of some rules, how many nodes support it, and their fingerprint. Both share a cache
// line.
class Tally {
 public:
  struct Count {
    u64 supporters = 0;
    i64 support = 0;
  };

  void reset(i64 rules) {
    for (i64 rule : *this) counts_[rule] = {};
    size_ = 0;
    if (static_cast<i64>(counts_.size()) < rules) counts_.resize(rules), rules_.resize(rules + 1);
  }

  // Whether a rule is new is hard to predict, so it is listed without a branch.
  void add(i64 rule, u64 hash) {
    Count& count = counts_[rule];
    rules_[size_] = rule, size_ += !count.support++;
    count.supporters += hash;
  }

  const Count& operator[](i64 rule) const { return counts_[rule]; }
  // The rules that have support.
  const i64* begin() const { return rules_.data(); }
  const i64* end() const { return begin() + size_; }

 private:
  std::vector<Count> counts_;
  std::vector<i64> rules_;
  std::uint32_t size_ = 0;  // not of the type of the stores above, so it can stay in a register
};

template <bool kDistinct>
struct Miner {
  const Csr& graph;
  const i64* back;
  HiddenEdge hidden;
  i64 source, relation;
  const i64* candidates;
  i64 width, top;
  float smoothing;
  float* confidence;  // [width, 2, top]
  i64* edge;
  u64* fingerprint;

  Ranking ranking(i64 j, int side) const {
    const i64 first = (2 * j + side) * top;
    return {confidence + first, edge + first, kDistinct ? fingerprint + first : nullptr, top};
  }

  static u64 hash(i64 node) { return kDistinct ? mix(0, node) : 0; }

  template <typename Visit>
  void for_each_neighbour(i64 node, i64 segment, const Visit& visit) const {
    if (segment < 0) return;
    const i64 blocked = hidden.blocked(node, graph.rel[segment]);
    if (blocked == kAll) return;
    for (i64 e = graph.segptr[segment], end = graph.segptr[segment + 1]; e < end; ++e) {
      if (graph.col[e] != blocked) visit(e);
    }
  }

  template <typename Visit>
  void for_each_edge(i64 node, const Visit& visit) const {
    if (!hidden.may_touch(node)) {
      // One loop over all segments saves a mispredicted branch for each.
      for (i64 e = graph.first_edge(node), end = graph.first_edge(node + 1); e < end; ++e) visit(e);
      return;
    }
    for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
      for_each_neighbour(node, s, visit);
    }
  }

  // What the support of a rule is divided by, if its body is edge `e`.
  float cases(i64 e) const {
    const i64 s = back[e], end = graph.col[e];
    const i64 others = (hidden.may_touch(end) ? hidden.visible_length(graph, s, end, graph.rel[s])
                                              : graph.length(s)) -
                       1;
    return static_cast<float>(others) + smoothing;
  }

  void from_source() const {
    // For each other node X, a chain of the candidates c with r(X, c).
    struct Link {
      i32 column, next;
    };
    auto& chain = scratch<SparseMap<i32>>();
    auto& links = scratch<std::vector<Link>>();
    chain.reset(graph.num_nodes), links.resize(1);
    for (i64 j = 0; j < width; ++j) {
      const i64 c = candidates[j];
      if (c < 0) continue;
      for_each_neighbour(c, graph.find_segment(c, graph.inverse[relation]), [&](i64 e) {
        if (graph.col[e] == source) return;
        links.push_back({static_cast<i32>(j), chain.get(graph.col[e])});
        chain[graph.col[e]] = static_cast<i32>(links.size() - 1);
      });
    }
    if (links.size() == 1) return;
    auto& tally = scratch<Tally>();  // by the candidate's column
    auto& peers = scratch<std::vector<i32>>();
    peers.resize(graph.num_nodes + 1);
    for_each_edge(source, [&](i64 e) {
      i32* last = peers.data();
      for_each_neighbour(graph.col[e], back[e], [&](i64 f) {
        const i32 peer = graph.col[f];
        *last = peer, last += chain.get(peer) != 0;
      });
      if (last == peers.data()) return;
      tally.reset(width);
      for (const i32* peer = peers.data(); peer != last; ++peer) {
        const u64 own = hash(*peer);
        for (i32 i = chain.get(*peer); i; i = links[i].next) tally.add(links[i].column, own);
      }
      const float total = cases(e);
      for (i64 j : tally) {
        // A rule's body must differ from its head.
        if (graph.col[e] == candidates[j] && graph.rel[back[e]] == graph.inverse[relation])
          continue;
        ranking(j, 0).offer(static_cast<float>(tally[j].support) / total, e, tally[j].supporters);
      }
    });
  }

  void from_candidates() const {
    const i64 answers = graph.find_segment(source, relation);
    auto& tally = scratch<Tally>();  // by the segment of the body's constant
    tally.reset(graph.num_segments());
    for_each_neighbour(source, answers, [&](i64 e) {
      const u64 own = hash(graph.col[e]);
      for_each_edge(graph.col[e], [&](i64 f) { tally.add(back[f], own); });
    });
    if (tally.begin() == tally.end()) return;
    for (i64 j = 0; j < width; ++j) {
      const i64 c = candidates[j];
      if (c < 0) continue;
      const int known = graph.find_edge(answers, c) >= 0 && !hidden.hides(source, relation, c);
      const Ranking best = ranking(j, 1);
      for_each_edge(c, [&](i64 e) {
        const i64 others = tally[back[e]].support - known;
        if (others <= 0 || back[e] == answers) return;
        const u64 backing = tally[back[e]].supporters - known * hash(c);
        best.offer(static_cast<float>(others) / cases(e), e, backing);
      });
    }
  }
};

template <bool kDistinct>
nb::tuple mine(const Graph& graph, In<i64> source, In<i64> relation, In<i64> candidates,
               Maybe<i64> hidden, i64 top, double smoothing) {
  const i64 queries = rows(source), width = columns(candidates), stride = width * 2 * top;
  const i64* back = graph.back_segments();
  Out<float> confidence(queries, width, 2, top);
  Out<i64> edge(queries, width, 2, top);
  parallel_for(queries, 1, [&](i64 q) {
    std::vector<u64> fingerprint(kDistinct ? stride : 0);
    const Miner<kDistinct> miner{graph,
                                 back,
                                 {graph, data_or_null(hidden), q},
                                 source.data()[q],
                                 relation.data()[q],
                                 candidates.data() + q * width,
                                 width,
                                 top,
                                 static_cast<float>(smoothing),
                                 confidence.data() + q * stride,
                                 edge.data() + q * stride,
                                 fingerprint.data()};
    std::fill_n(miner.confidence, stride, 0.0f);
    std::fill_n(miner.edge, stride, -1);
    miner.from_source();
    miner.from_candidates();
  });
  return results(confidence, edge);
}

nb::tuple best_constant_rules(const Graph& graph, In<i64> source, In<i64> relation,
                              In<i64> candidates, Maybe<i64> hidden, i64 top, double smoothing,
                              bool distinct) {
  const auto run = distinct ? mine<true> : mine<false>;
  return run(graph, source, relation, candidates, hidden, top, smoothing);
}

Export exported([](nb::module_& m) { m.def("best_constant_rules", best_constant_rules); });

}  // namespace
}  // namespace polo

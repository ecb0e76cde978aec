// Weighs the paths of each rule's body: all of them, those whose ends the head links, and those
// that do so without walking that head edge. The last two are exact or sampled.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"
#include "random.h"

namespace polo {
namespace {

struct Segment {
  i64 node, id;
};
using SegmentsByRelation = std::vector<std::vector<Segment>>;

struct Counts {
  double linked = 0, independent = 0;
};

struct Rule {
  const Graph& graph;
  i64 head;
  const i64* body;
  i64 length;
  bool walks;

  double step_weight(i64 segment) const { return walks ? 1.0 / graph.length(segment) : 1.0; }
  bool may_walk_head(i64 hop) const {
    return body[hop] == head || body[hop] == graph.inverse[head];
  }
  bool walks_head_edge(i64 hop, i64 from, i64 to, i64 source, i64 target) const {
    return (body[hop] == head && from == source && to == target) ||
           (body[hop] == graph.inverse[head] && from == target && to == source);
  }
};

// For each hop and node, the weight of the paths that finish the body from there.
class Remaining {
 public:
  void fill(const Rule& rule, const SegmentsByRelation& segments) {
    const Graph& graph = rule.graph;
    if (static_cast<i64>(hops_.size()) < rule.length) hops_.resize(rule.length);
    for (i64 hop = rule.length - 1; hop >= 0; --hop) {
      auto& [nodes, running] = hops_[hop];
      nodes.reset(graph.num_nodes);
      running.clear();
      for (const auto [node, segment] : segments[rule.body[hop]]) {
        const i64 offset = static_cast<i64>(running.size());
        double sum = static_cast<double>(graph.length(segment));
        if (hop + 1 < rule.length) {
          sum = 0;
          for (i64 e = graph.segptr[segment]; e < graph.segptr[segment + 1]; ++e) {
            running.push_back(sum += weight(hop + 1, graph.col[e]));
          }
        }
        nodes[node] = {sum * rule.step_weight(segment), segment, offset};
      }
    }
  }

  double weight(i64 hop, i64 node) const { return hops_[hop].nodes.get(node).weight; }

  // Steps from a node of positive weight, in proportion to what remains at each neighbour.
  i64 step(const Rule& rule, i64 hop, i64 node, double u) const {
    const Entry& entry = hops_[hop].nodes.get(node);
    const i64 size = rule.graph.length(entry.segment);
    const i64 pick = hop + 1 < rule.length
                         ? choose(hops_[hop].running.data() + entry.offset, size, u)
                         : std::min(size - 1, static_cast<i64>(u * static_cast<double>(size)));
    return rule.graph.col[rule.graph.segptr[entry.segment] + pick];
  }

  // The first item whose running sum reaches the share `u` of the whole.
  static i64 choose(const double* running, i64 size, double u) {
    return std::lower_bound(running, running + size - 1, u * running[size - 1]) - running;
  }

 private:
  struct Entry {
    double weight = 0;
    i64 segment = 0, offset = 0;
  };
  struct Hop {
    SparseMap<Entry> nodes;
    std::vector<double> running;  // within each segment
  };
  std::vector<Hop> hops_;
};

// Only a source with a head edge can give a linked path, so all samples are spent on those.
Counts sample(const Rule& rule, const Remaining& remaining, const std::vector<Segment>& sources,
              i64 samples, u64 seed) {
  auto& running = scratch<std::vector<double>>();
  running.clear();
  double total = 0;
  for (const Segment& source : sources)
    running.push_back(total += remaining.weight(0, source.node));
  if (total == 0) return {};

  Counts counts;
  std::vector<i64> path(rule.length + 1);
  std::size_t at = 0;
  for (i64 i = 0; i < samples; ++i) {
    const u64 key = mix(seed, i);
    const double share = (static_cast<double>(i) + uniform(key)) / static_cast<double>(samples);
    while (running[at] < share * total) ++at;
    path[0] = sources[at].node;
    for (i64 hop = 0; hop < rule.length; ++hop) {
      path[hop + 1] = remaining.step(rule, hop, path[hop], uniform(mix(key, hop)));
    }
    if (i % 4096 == 4095) check_signals();
    if (rule.graph.find_edge(sources[at].id, path.back()) < 0) continue;
    bool own = false;
    for (i64 hop = 0; hop < rule.length; ++hop) {
      own |= rule.walks_head_edge(hop, path[hop], path[hop + 1], path[0], path.back());
    }
    counts.linked += 1, counts.independent += !own;
  }
  const double n = static_cast<double>(samples);
  return {counts.linked / n * total, counts.independent / n * total};
}

// The weight of the paths from one source to each node, one hop short of the body's end.
class Frontier {
 public:
  // Paths that walk the head edge from `source` to `avoid` are left out, unless that is -1.
  void spread(const Rule& rule, i64 source, i64 avoid) {
    const Graph& graph = rule.graph;
    now_.reset(graph.num_nodes);
    now_[source] = 1;
    for (i64 hop = 0; hop + 1 < rule.length; ++hop) {
      next_.reset(graph.num_nodes);
      for (i64 node : now_.keys()) {
        const i64 segment = graph.find_segment(node, rule.body[hop]);
        if (segment < 0) continue;
        const double weight = now_.get(node) * rule.step_weight(segment);
        for (i64 e = graph.segptr[segment]; e < graph.segptr[segment + 1]; ++e) {
          const i64 to = graph.col[e];
          if (!rule.walks_head_edge(hop, node, to, source, avoid)) next_[to] += weight;
        }
      }
      std::swap(now_, next_);
    }
  }

  // Takes the last hop backwards from `target`, which costs only that node's degree.
  double arrive(const Rule& rule, i64 source, i64 target, i64 avoid) const {
    const Graph& graph = rule.graph;
    const i64 hop = rule.length - 1;
    const i64 back = graph.find_segment(target, graph.inverse[rule.body[hop]]);
    if (back < 0) return 0;
    double sum = 0;
    for (i64 e = graph.segptr[back]; e < graph.segptr[back + 1]; ++e) {
      const i64 from = graph.col[e];
      if (now_.get(from) == 0 || rule.walks_head_edge(hop, from, target, source, avoid)) continue;
      const i64 segment = graph.find_segment(from, rule.body[hop]);
      if (segment >= 0) sum += now_.get(from) * rule.step_weight(segment);
    }
    return sum;
  }

 private:
  SparseMap<double> now_, next_;
};

void count_source(const Rule& rule, Segment source, bool separate, Counts& counts) {
  const Graph& graph = rule.graph;
  if (graph.find_segment(source.node, rule.body[0]) < 0) return;
  const i32* begin = graph.col + graph.segptr[source.id];
  const i32* end = begin + graph.length(source.id);
  auto& frontier = scratch<Frontier>();
  frontier.spread(rule, source.node, -1);
  for (const i32* t = begin; t != end; ++t) {
    counts.linked += frontier.arrive(rule, source.node, *t, -1);
  }
  if (!separate) return;

  bool depends_on_target = false;
  for (i64 hop = 0; hop + 1 < rule.length; ++hop) depends_on_target |= rule.may_walk_head(hop);
  for (const i32* t = begin; t != end; ++t) {
    if (depends_on_target) frontier.spread(rule, source.node, *t), check_signals();
    counts.independent += frontier.arrive(rule, source.node, *t, *t);
  }
}

nb::tuple count_rule_paths(const Graph& graph, In<i64> head, In<i64> body, bool walks,
                           bool separate, i64 samples, i64 seed) {
  const i64 count = rows(head), width = columns(body);
  auto rule_at = [&](i64 m) {
    const i64* steps = body.data() + m * width;
    return Rule{graph, head.data()[m], steps, std::find(steps, steps + width, -1) - steps, walks};
  };
  SegmentsByRelation segments(graph.num_relations);
  for (i64 node = 0; node < graph.num_nodes; ++node) {
    for (i64 s = graph.rowptr[node]; s < graph.rowptr[node + 1]; ++s) {
      segments[graph.rel[s]].push_back({node, s});
    }
  }

  Out<double> total(count), linked(count), independent(count);
  parallel_for(count, 1, [&](i64 m) {
    const Rule rule = rule_at(m);
    auto& remaining = scratch<Remaining>();
    remaining.fill(rule, segments);
    total[m] = 0;
    for (const Segment& first : segments[rule.body[0]]) total[m] += remaining.weight(0, first.node);
    // The draws follow from the rule itself, so its figure does not depend on its neighbours.
    u64 key = mix(seed, rule.head);
    for (i64 hop = 0; hop < rule.length; ++hop) key = mix(key, rule.body[hop]);
    const Counts found =
        samples ? sample(rule, remaining, segments[rule.head], samples, key) : Counts{};
    linked[m] = found.linked, independent[m] = found.independent;
  });

  if (!samples) {
    // Fixed blocks of sources share one rule between threads, and keep its sums in one order.
    constexpr i64 kBlock = 32;
    std::vector<i64> first(count + 1);
    for (i64 m = 0; m < count; ++m) {
      const i64 sources = static_cast<i64>(segments[head.data()[m]].size());
      first[m + 1] = first[m] + (sources + kBlock - 1) / kBlock;
    }
    std::vector<Counts> blocks(first[count]);
    parallel_for(first[count], 1, [&](i64 block) {
      const i64 m = std::upper_bound(first.begin(), first.end(), block) - first.begin() - 1;
      const Rule rule = rule_at(m);
      const auto& sources = segments[rule.head];
      const i64 begin = (block - first[m]) * kBlock;
      const i64 end = std::min(begin + kBlock, static_cast<i64>(sources.size()));
      for (i64 i = begin; i < end; ++i) count_source(rule, sources[i], separate, blocks[block]);
    });
    for (i64 m = 0; m < count; ++m) {
      for (i64 block = first[m]; block < first[m + 1]; ++block) {
        linked[m] += blocks[block].linked, independent[m] += blocks[block].independent;
      }
    }
  }
  if (!separate) std::copy_n(linked.data(), count, independent.data());
  return results(total, linked, independent);
}

Export exported([](nb::module_& m) { m.def("count_rule_paths", count_rule_paths); });

}  // namespace
}  // namespace polo

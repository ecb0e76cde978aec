// The default policy's network, run for one query at a time so that its states stay in the cache.
// torch_polo/ops/network.py gives the formulas and the shapes.
#pragma once

#include <nanobind/stl/vector.h>

#include "cpu/flow.h"
#include "cpu/matrix.h"

// The arguments that describe a network and where its walks begin, and the Start of query q.
#define POLO_WALKER_PARAMETERS                                                            \
  const Graph &graph, std::vector<In<float>> weights, In<float> node_emb, In<i64> source, \
      In<i64> relation, In<i64> hidden, Maybe<float> projection
#define POLO_START(q) \
  Start { source.data()[q], relation.data()[q], hidden.data() + 3 * q }

namespace polo {

// The places of a network's weights.
enum Part {
  kStepGates,
  kInput,
  kRecurrent,
  kGateBias,
  kFromMemory,
  kFromNode,
  kFromQuery,
  kFromSource,
  kToNode,
  kNodeBias,
  kToRelation,
  kRelationBias,
  kParts
};

struct Network {
  Network(const std::vector<In<float>>& weights, const In<float>& table,
          const Maybe<float>& by_relation)
      : node_emb(table.data()),
        projection(data_or_null(by_relation)),
        layers(rows(weights[kRecurrent])),
        width(rows(weights[kFromMemory])),
        node_dim(columns(table)),
        projected(by_relation ? columns(*by_relation) : 0) {
    for (int i = 0; i < kParts; ++i) parts[i] = weights[i].data();
  }
  const float* operator[](Part part) const { return parts[part]; }

  const float *parts[kParts], *node_emb;
  const float* projection;  // or null
  i64 layers, width, node_dim, projected;
};

struct Start {
  i64 source, relation;
  const i64* hidden;
};

// A query's states after some steps. Those with one metapath, or prefix, share the LSTM's rows.
struct Level {
  struct Prefix {
    i64 parent, relation;
  };

  i64 size() const { return static_cast<i64>(node.size()); }
  i64 num_prefixes() const { return static_cast<i64>(prefixes.size()); }

  // By state. A row of `query` is the layer after the LSTM, and then a neighbour's multiplier.
  std::vector<i64> node, prefix;
  std::vector<double> mass;
  std::vector<float> bias;
  Matrix vectors, query;
  // By prefix. `gates` are the last layer's.
  std::vector<Prefix> prefixes;
  std::vector<Matrix> output, cell;
  Matrix gates;
};

class Walker {
 public:
  // It has room for so many steps.
  Walker(const Csr& graph, const Network& net, const Start& start, i64 hops)
      : hidden(graph, start.hidden, 0),
        net_(net),
        start_(start),
        policy_{graph,   nullptr, nullptr,   net[kToRelation], net.node_emb, nullptr,
                nullptr, 0,       net.width, net.node_dim,     false,        net[kRelationBias],
                &hidden} {
    if (static_cast<i64>(w_.levels.size()) <= hops) w_.levels.resize(hops + 1);
    for (Level& each : w_.levels) each.output.resize(net.layers), each.cell.resize(net.layers);
    Level& first = level(0);
    first.node.assign(1, start.source), first.prefix.assign(1, 0), first.mass.assign(1, 1);
    first.prefixes.assign(1, {0, graph.num_relations + start.relation});
    w_.blank.resize(net.width);
    if (net.projection && hidden.source >= 0) shift_ends();
  }

  // Level 0 has read the query's relation.
  Level& level(i64 hop) { return w_.levels[hop]; }
  // The LSTM's cell before it reads a prefix of a level.
  const float* cell_before(i64 hop, i64 layer, i64 parent) {
    return hop ? level(hop - 1).cell[layer][parent] : w_.blank.data();
  }
  // [2, node_dim], or null: added to the vectors of the hidden edge's source and target.
  const float* shift() const { return shift_; }

  // Runs the network on a level.
  const Policy<float>& score(i64 hop) {
    Level& at = level(hop);
    // The graph's rows arrive in the cache while the network runs.
    const Csr& graph = policy_.graph;
    for (i64 node : at.node) {
      __builtin_prefetch(graph.rowptr + node),
          __builtin_prefetch(net_.node_emb + node * net_.node_dim);
    }
    remember(hop);
    for (i64 node : at.node) {
      const i64 first = graph.rowptr[node], end = graph.rowptr[node + 1];
      __builtin_prefetch(graph.rel + first), __builtin_prefetch(graph.segptr + first);
      __builtin_prefetch(graph.segptr + end);
    }
    const i64 width = net_.width, dim = net_.node_dim;
    const float* shift = shift_;
    at.vectors.fill(at.size(), dim, [&](i64 i) { return net_.node_emb + at.node[i] * dim; });
    for (i64 i = 0; shift && i < at.size(); ++i) {
      if (at.node[i] == hidden.source) add_to(at.vectors[i], shift, dim);
      if (at.node[i] == hidden.target) add_to(at.vectors[i], shift + dim, dim);
    }
    if (!hop) {
      w_.offset.fill(1, width, [&](i64) { return net_[kFromQuery] + start_.relation * width; });
      w_.offset.add_product(at.vectors, dim, net_[kFromSource], width);
    }
    w_.remembered.fill(at.num_prefixes(), width, [&](i64) { return w_.offset[0]; });
    w_.remembered.add_product(at.output.back(), width, net_[kFromMemory], width);
    at.query.shape(at.size(), width + dim);
    for (i64 i = 0; i < at.size(); ++i) {
      std::copy_n(net_[kNodeBias], dim,
                  std::copy_n(w_.remembered[at.prefix[i]], width, at.query[i]));
    }
    at.query.add_product(at.vectors, dim, net_[kFromNode], width);
    for (i64 i = 0; i < at.size(); ++i) {
      for (float *x = at.query[i], *end = x + width; x != end; ++x) *x = std::max(*x, 0.0f);
    }
    at.query.add_product(at.query, width, net_[kToNode], dim, width);
    for (i64 node : at.node) __builtin_prefetch(graph.col + graph.first_edge(node));
    at.bias.resize(2 * at.size());
    for (i64 i = 0; shift && i < at.size(); ++i) {
      simd<float>().dots(at.query[i] + width, {shift, dim, nullptr, 2}, dim, &at.bias[2 * i]);
    }
    return policy(hop);
  }

  // The policy on a level that has been scored. It lasts until the next call.
  const Policy<float>& policy(i64 hop) {
    Level& at = level(hop);
    policy_.node = at.node.data(), policy_.query = at.query[0], policy_.states = at.size();
    policy_.bias = shift_ ? at.bias.data() : nullptr;
    return policy_;
  }

  // Fills the next level. A child has a `node`, a `mass`, and as its `group` the first branch of
  // its metapath. Prefixes are numbered by parent and then by relation.
  template <typename Child>
  void advance(i64 hop, const std::vector<Branch>& branches, const std::vector<Child>& children) {
    w_.place.assign(branches.size(), -1), w_.leads.clear();
    for (const Child& child : children) {
      if (w_.place[child.group] < 0) w_.place[child.group] = 0, w_.leads.push_back(child.group);
    }
    std::sort(w_.leads.begin(), w_.leads.end(), [&](i64 a, i64 b) {
      return std::tie(branches[a].prefix, branches[a].relation) <
             std::tie(branches[b].prefix, branches[b].relation);
    });
    Level& next = level(hop + 1);
    next.prefixes.clear(), next.node.clear(), next.prefix.clear(), next.mass.clear();
    for (i64 lead : w_.leads) {
      w_.place[lead] = static_cast<i32>(next.num_prefixes());
      next.prefixes.push_back({branches[lead].prefix, branches[lead].relation});
    }
    for (const Child& child : children) {
      next.node.push_back(child.node), next.mass.push_back(child.mass);
      next.prefix.push_back(w_.place[child.group]);
    }
  }

  const HiddenEdge hidden;

 private:
  struct Workspace {
    std::vector<Level> levels;
    Matrix parents, recurrent, remembered, offset, shift;
    std::vector<float> blank;  // zeros
    std::vector<i32> place;
    std::vector<i64> leads, used;
  };

  // torch_polo/ops/profile_shift.py has the formula.
  void shift_ends() {
    const Csr& graph = policy_.graph;
    const auto change = [](i64 whole, i64 lost) {
      return static_cast<float>(std::log1p(-static_cast<double>(lost) / (1 + whole)));
    };
    w_.shift.zeros(2, net_.node_dim), shift_ = w_.shift[0];
    for (int end : {0, 1}) {
      const i64 node = end ? hidden.target : hidden.source;
      if (node < 0 || (end && node == hidden.source)) continue;
      i64 total = 0;
      for (i64 step : {hidden.relation, hidden.inverse}) {
        const i64 whole = visible_degree(graph, {}, node, step);
        if (const i64 lost = whole - visible_degree(graph, hidden, node, step)) {
          const float factor = change(whole, lost), *row = net_.projection + step * net_.projected;
          for (i64 d = 0; d < net_.projected; ++d) w_.shift[end][1 + d] += factor * row[d];
          total += lost;
        }
        if (hidden.inverse == hidden.relation) break;
      }
      w_.shift[end][0] = change(graph.degree(node), total);
    }
  }

  // The LSTM's step. A parent's product is computed once for all of its children.
  void remember(i64 hop) {
    Level& at = level(hop);
    const i64 width = net_.width, gates = 4 * width, count = at.num_prefixes();
    w_.used.clear(), w_.place.resize(count);
    for (i64 p = 0; p < count; ++p) {
      const i64 parent = at.prefixes[p].parent;
      if (w_.used.empty() || w_.used.back() != parent) w_.used.push_back(parent);
      w_.place[p] = static_cast<i32>(w_.used.size() - 1);
    }
    const i64 used = static_cast<i64>(w_.used.size());
    for (i64 layer = 0; layer < net_.layers; ++layer) {
      w_.recurrent.fill(used, gates, [&](i64) { return net_[kGateBias] + layer * gates; });
      if (hop) {
        Matrix& before = level(hop - 1).output[layer];
        w_.parents.fill(used, width, [&](i64 i) { return before[w_.used[i]]; });
        w_.recurrent.add_product(w_.parents, width, net_[kRecurrent] + layer * width * gates,
                                 gates);
      }
      at.gates.fill(count, gates, [&](i64 p) { return w_.recurrent[w_.place[p]]; });
      if (layer) {
        const float* weight = net_[kInput] + (layer - 1) * width * gates;
        at.gates.add_product(at.output[layer - 1], width, weight, gates);
      }
      at.output[layer].shape(count, width), at.cell[layer].shape(count, width);
      for (i64 p = 0; p < count; ++p) {
        const auto [parent, relation] = at.prefixes[p];
        if (!layer) add_to(at.gates[p], net_[kStepGates] + relation * gates, gates);
        simd<float>().lstm(at.gates[p], cell_before(hop, layer, parent), at.output[layer][p],
                           at.cell[layer][p], width);
      }
    }
  }

  const Network& net_;
  const Start start_;
  const float* shift_ = nullptr;
  Policy<float> policy_;
  Workspace& w_ = scratch<Workspace>();
};

}  // namespace polo

// A whole merged beam search, the policy's network included. A query runs from start to end before
// the next, so its states never leave the cache. torch_polo/ops/search_merged.py gives the shapes.
#include <nanobind/stl/vector.h>

#include <numeric>

#include "cpu/merged.h"

namespace polo {
namespace {

struct Network {
  const float *step_gates, *input, *recurrent, *gate_bias, *from_memory, *from_node, *to_node,
      *node_bias, *to_relation, *relation_bias;
  i64 layers, width, node_dim;
};

// A matrix that keeps its memory from one query to the next.
class Matrix {
 public:
  void shape(i64 rows, i64 columns) {
    rows_ = rows, columns_ = columns;
    if (static_cast<i64>(values_.size()) < rows * columns) values_.resize(rows * columns);
  }
  float* operator[](i64 row) { return values_.data() + row * columns_; }
  // Gives it `rows` rows, each a copy of what `from(row)` points to.
  template <typename From>
  void fill(i64 rows, i64 columns, const From& from) {
    shape(rows, columns);
    for (i64 i = 0; i < rows; ++i) std::copy_n(from(i), columns, (*this)[i]);
  }
  // Adds `x[:, :depth]` times the `[depth, count]` weights to the columns from `first` on.
  void add_product(Matrix& x, i64 depth, const float* weight, i64 count, i64 first = 0) {
    simd<float>().accumulate({(*this)[0] + first, columns_, nullptr, rows_}, {x[0], x.columns_, 1},
                             {weight, count, nullptr, depth}, count);
  }

 private:
  std::vector<float> values_;
  i64 rows_ = 0, columns_ = 0;
};

struct Workspace {
  // By state.
  std::vector<i64> node, prefix;
  std::vector<float> mass, bias;
  Matrix vectors, query;
  // By layer, with a row for each prefix.
  std::vector<Matrix> output, cell;
  Matrix gates, previous, parents, recurrent, remembered;
  std::vector<i32> leads, place, parent;
};

class Search {
 public:
  Search(const Csr& graph, const Network& net, const float* node_emb, const float* offset,
         const i64* hidden, const float* shift)
      : net_(net),
        node_emb_(node_emb),
        offset_(offset),
        triple_(hidden),
        shift_(shift),
        hidden_(graph, hidden, 0),
        policy_{graph,     nullptr,      nullptr, net.to_relation,   node_emb, nullptr, nullptr, 0,
                net.width, net.node_dim, false,   net.relation_bias, &hidden_} {}

  // `output` and `cell` are the LSTM's, with layers `stride` apart.
  void start(i64 source, const float* output, const float* cell, i64 stride) {
    w_.node.assign(1, source), w_.prefix.assign(1, 0), w_.mass.assign(1, 1);
    w_.output.resize(net_.layers), w_.cell.resize(net_.layers);
    for (i64 layer = 0; layer < net_.layers; ++layer) {
      w_.output[layer].fill(1, net_.width, [&](i64) { return output + layer * stride; });
      w_.cell[layer].fill(1, net_.width, [&](i64) { return cell + layer * stride; });
    }
    prefixes_ = 1;
  }

  void run(Ends& ends, i64 hops, i64 width, double cutoff) {
    for (i64 hop = 0; hop < hops && size(); ++hop) {
      score_states();
      Flow flow(policy_);
      for (i64 i = 0; i < size(); ++i) {
        const double mass = w_.mass[i];
        if (hop + 1 == hops) {
          ends.finish(flow, i, w_.node[i], mass, cutoff);
        } else {
          const Stay stay = flow.branch(i, w_.prefix[i], mass, cutoff, kEverything);
          if (hop) ends.add(w_.node[i], mass * stay.prob);
        }
      }
      if (hop + 1 < hops) advance(flow.branches, heaviest_states(flow, width, false));
    }
  }

 private:
  i64 size() const { return static_cast<i64>(w_.node.size()); }

  // A state's query is the layer after the LSTM, and then what multiplies a neighbour's vector.
  void score_states() {
    const i64 width = net_.width, dim = net_.node_dim;
    w_.remembered.fill(prefixes_, width, [&](i64) { return offset_; });
    w_.remembered.add_product(w_.output.back(), width, net_.from_memory, width);
    w_.vectors.fill(size(), dim, [&](i64 i) { return node_emb_ + w_.node[i] * dim; });
    w_.query.shape(size(), width + dim);
    for (i64 i = 0; i < size(); ++i) {
      std::copy_n(net_.node_bias, dim,
                  std::copy_n(w_.remembered[w_.prefix[i]], width, w_.query[i]));
      for (i64 end = 0; shift_ && end < 2; ++end) {
        if (w_.node[i] != triple_[2 * end]) continue;
        for (i64 d = 0; d < dim; ++d) w_.vectors[i][d] += shift_[end * dim + d];
      }
    }
    w_.query.add_product(w_.vectors, dim, net_.from_node, width);
    for (i64 i = 0; i < size(); ++i) {
      for (float *x = w_.query[i], *end = x + width; x != end; ++x) *x = std::max(*x, 0.0f);
    }
    w_.query.add_product(w_.query, width, net_.to_node, dim, width);
    w_.bias.resize(2 * size());
    for (i64 i = 0; shift_ && i < size(); ++i) {
      simd<float>().dots(w_.query[i] + width, {shift_, dim, nullptr, 2}, dim, &w_.bias[2 * i]);
    }
    policy_.node = w_.node.data(), policy_.query = w_.query[0], policy_.states = size();
    policy_.bias = shift_ ? w_.bias.data() : nullptr;
  }

  // Makes the children the states. Their metapaths are numbered by parent and then by relation.
  void advance(const std::vector<Branch>& branches, const std::vector<Weighed>& children) {
    w_.place.assign(branches.size(), -1), w_.leads.clear();
    for (const Weighed& child : children) {
      if (w_.place[child.group] < 0) w_.place[child.group] = 0, w_.leads.push_back(child.group);
    }
    std::sort(w_.leads.begin(), w_.leads.end(), [&](i32 a, i32 b) {
      return std::tie(branches[a].prefix, branches[a].relation) <
             std::tie(branches[b].prefix, branches[b].relation);
    });
    prefixes_ = static_cast<i64>(w_.leads.size());
    for (i64 p = 0; p < prefixes_; ++p) w_.place[w_.leads[p]] = static_cast<i32>(p);
    w_.node.clear(), w_.prefix.clear(), w_.mass.clear();
    for (const Weighed& child : children) {
      w_.node.push_back(child.node), w_.mass.push_back(child.mass);
      w_.prefix.push_back(w_.place[child.group]);
    }
    // From here on, `parent` lists the distinct parents, and `place` gives each prefix's among
    // them.
    w_.parent.clear(), w_.place.resize(prefixes_);
    for (i64 p = 0; p < prefixes_; ++p) {
      const auto parent = static_cast<i32>(branches[w_.leads[p]].prefix);
      if (w_.parent.empty() || w_.parent.back() != parent) w_.parent.push_back(parent);
      w_.place[p] = static_cast<i32>(w_.parent.size() - 1);
    }
    for (i64 layer = 0; layer < net_.layers; ++layer) remember(branches, layer);
  }

  // One layer's LSTM step.
  void remember(const std::vector<Branch>& branches, i64 layer) {
    const i64 width = net_.width, gates = 4 * width, parents = static_cast<i64>(w_.parent.size());
    Matrix &output = w_.output[layer], &cell = w_.cell[layer];
    w_.parents.fill(parents, width, [&](i64 i) { return output[w_.parent[i]]; });
    w_.previous.fill(parents, width, [&](i64 i) { return cell[w_.parent[i]]; });
    w_.recurrent.fill(parents, gates, [&](i64) { return net_.gate_bias + layer * gates; });
    w_.recurrent.add_product(w_.parents, width, net_.recurrent + layer * width * gates, gates);
    w_.gates.fill(prefixes_, gates, [&](i64 p) { return w_.recurrent[w_.place[p]]; });
    if (layer) {
      const float* weight = net_.input + (layer - 1) * width * gates;
      w_.gates.add_product(w_.output[layer - 1], width, weight, gates);
    }
    output.shape(prefixes_, width), cell.shape(prefixes_, width);
    for (i64 p = 0; p < prefixes_; ++p) {
      float* __restrict sum = w_.gates[p];
      if (!layer) {
        const float* step = net_.step_gates + branches[w_.leads[p]].relation * gates;
        for (i64 d = 0; d < gates; ++d) sum[d] += step[d];
      }
      simd<float>().lstm(sum, w_.previous[w_.place[p]], output[p], cell[p], width);
    }
  }

  const Network& net_;
  const float *node_emb_, *offset_;
  const i64* triple_;
  const float* shift_;
  const HiddenEdge hidden_;
  Policy<float> policy_;
  i64 prefixes_ = 0;
  Workspace& w_ = scratch<Workspace>();
};

nb::tuple search_merged(const Graph& graph, std::vector<In<float>> weights, In<float> node_emb,
                        In<i64> source, In<i64> row, In<float> output, In<float> cell,
                        In<float> offset, Maybe<i64> hidden, Maybe<float> shift, In<i64> bounds,
                        In<i64> known, In<i64> given, i64 hops, i64 width, i64 k, double cutoff) {
  const auto at = [&](int i) { return weights[i].data(); };
  const Network net{at(0),
                    at(1),
                    at(2),
                    at(3),
                    at(4),
                    at(5),
                    at(6),
                    at(7),
                    at(8),
                    at(9),
                    rows(output),
                    columns(offset),
                    columns(node_emb)};
  const i64 queries = rows(source), listed = columns(given), size = listed + k;
  Out<i64> nodes(queries, size);
  Out<float> log_mass(queries, size);
  parallel_for(queries, 1, [&](i64 q) {
    Search search(graph, net, node_emb.data(), offset.data() + q * net.width,
                  hidden ? hidden->data() + 3 * q : nullptr,
                  hidden && shift ? shift->data() + 2 * q * net.node_dim : nullptr);
    const i64 first = row.data()[q] * net.width;
    search.start(source.data()[q], output.data() + first, cell.data() + first,
                 columns(output) * net.width);
    Ends ends(graph, bounds.data() + 2 * q);
    search.run(ends, hops, width, cutoff);
    ends.report(given.data() + q * listed, listed, known.data() + 3 * q, k, nodes.data() + q * size,
                log_mass.data() + q * size);
  });
  return results(nodes, log_mass);
}

Export exported([](nb::module_& m) { m.def("search_merged", search_merged); });

}  // namespace
}  // namespace polo

// The gradient of a query's walks for the weights of a network with one LSTM layer.
//
// The objective is the log of a sum over paths. Its derivative for the log probability of an action
// is the `flow` through it: the share of the sum whose paths take that action. So a logit's
// derivative is its own flow, less its probability times the flow into its softmax.
#pragma once

#include "cpu/walker.h"

namespace polo {

// An edge from a state to one of the next level, whose mass before it was raised is `own`.
struct Link {
  i64 state, segment, edge, child;
  double own;
};

// What the backward pass needs of a level, besides the level itself.
struct Tape {
  std::vector<Link> links;
  std::vector<double> flow;  // by state: at first only what ends there
};

// Adds outer products to a matrix. They wait in a buffer, so that one product does many.
class OuterSum {
 public:
  OuterSum(float* sum, i64 height, i64 width) : sum_(sum), height_(height), width_(width) {
    left_.shape(kWaiting, height), right_.shape(kWaiting, width);
  }
  void add(const float* left, const float* right) {
    std::copy_n(left, height_, left_[count_]), std::copy_n(right, width_, right_[count_]);
    if (++count_ == kWaiting) flush();
  }
  void flush() {
    simd<float>().accumulate({sum_, width_, nullptr, height_}, {left_[0], 1, height_},
                             {right_[0], width_, nullptr, count_}, width_);
    count_ = 0;
  }

 private:
  static constexpr i64 kWaiting = 48;
  float* sum_;
  i64 height_, width_, count_ = 0;
  Matrix left_, right_;
};

// The weights that the gradient goes back through.
struct Transposed {
  explicit Transposed(const Network& net) {
    const auto fill = [&](Matrix& to, Part part, i64 columns) {
      to.shape(columns, net.width);
      for (i64 j = 0; j < columns; ++j) {
        for (i64 i = 0; i < net.width; ++i) to[j][i] = net[part][i * columns + j];
      }
    };
    fill(recurrent, kRecurrent, 4 * net.width), fill(from_memory, kFromMemory, net.width);
    fill(to_node, kToNode, net.node_dim);
  }

  Matrix recurrent, from_memory, to_node;
};

// One thread's part of the work. It adds to `sums`, which are laid out like the network's parts.
class WalkerBackward {
 public:
  WalkerBackward(const Network& net, Transposed& back, float* const* sums)
      : net_(net),
        back_(back),
        sums_(sums),
        width_(net.width),
        dim_(net.node_dim),
        recurrent_(sums[kRecurrent], width_, 4 * width_),
        from_memory_(sums[kFromMemory], width_, width_),
        from_node_(sums[kFromNode], dim_, width_),
        from_source_(sums[kFromSource], dim_, width_),
        to_node_(sums[kToNode], width_, dim_) {}

  // `last` is the last level that was scored.
  void run(Walker& walker, std::vector<Tape>& tapes, i64 last, i64 relation) {
    d_offset_.zeros(1, width_);
    d_output_.zeros(walker.level(last).num_prefixes(), width_);
    d_cell_.zeros(walker.level(last).num_prefixes(), width_);
    for (i64 hop = last; hop >= 0; --hop) {
      Level& at = walker.level(hop);
      through_actions(walker.policy(hop), at, tapes[hop], tapes[hop + 1].flow, walker.shift());
      through_layers(at, tapes[hop].flow);
      through_lstm(walker, hop);
    }
    add_to(sums_[kFromQuery] + relation * width_, d_offset_[0], width_);
    from_source_.add(walker.level(0).vectors[0], d_offset_[0]);
  }

  void finish() {
    for (OuterSum* sum : {&recurrent_, &from_memory_, &from_node_, &from_source_, &to_node_})
      sum->flush();
  }

 private:
  // Smaller flows would make denormal products, which are slow.
  static constexpr double kLeast = 1e-12;

  static float trimmed(double value) {
    return std::abs(value) < kLeast ? 0 : static_cast<float>(value);
  }

  // Completes the level's flows, and gives the gradient for its states' queries.
  void through_actions(const Policy<float>& policy, Level& at, Tape& tape,
                       const std::vector<double>& later, const float* shift) {
    d_layer_.zeros(at.size(), width_), d_node_.zeros(at.size(), dim_);
    auto& links = tape.links;
    const auto is_idle = [&](const Link& link) { return later[link.child] < kLeast; };
    links.erase(std::remove_if(links.begin(), links.end(), is_idle), links.end());
    std::sort(links.begin(), links.end(), [](const Link& a, const Link& b) {
      return std::tie(a.state, a.edge) < std::tie(b.state, b.edge);
    });
    auto link = links.begin();
    for (i64 i = 0; i < at.size(); ++i) {
      const auto goes_on = [&] { return link != links.end() && link->state == i; };
      if (!goes_on() && tape.flow[i] < kLeast) continue;
      a_.start(policy, i), a_.score_relations();
      by_segment_.assign(a_.segments, 0), by_segment_.push_back(tape.flow[i]);
      while (goes_on()) {
        const i64 s = link->segment, begin = a_.begin(s), length = a_.begin(s + 1) - begin;
        if (length > 1) a_.score_segments(s, s + 1);
        d_logit_.assign(length, 0);
        for (; goes_on() && link->segment == s; ++link) {
          const i64 edge = link->edge - a_.first_edge;
          const double mass = at.mass[i] * a_.segment_prob[s] * (length > 1 ? a_.prob[edge] : 1);
          const double flow = later[link->child] * mass / link->own;
          d_logit_[edge - begin] = trimmed(flow), by_segment_[s] += flow;
        }
        tape.flow[i] += by_segment_[s];
        if (length > 1 && by_segment_[s] >= kLeast) through_neighbours(s, shift, d_node_[i]);
      }
      through_relations(tape.flow[i], at.query[i], d_layer_[i]);
    }
  }

  // `d_logit_` holds the flows through the segment's edges.
  void through_neighbours(i64 s, const float* shift, float* d_node) {
    const i64 begin = a_.begin(s), length = a_.begin(s + 1) - begin;
    const float total = static_cast<float>(by_segment_[s]), least = kLeast;
    for (i64 e = 0; e < length; ++e) d_logit_[e] -= total * std::max(a_.prob[begin + e], least);
    simd<float>().accumulate({d_node, 0, nullptr, 1}, {d_logit_.data(), 0, 1},
                             {net_.node_emb, dim_, a_.neighbours() + begin, length}, dim_);
    a_.for_each_biased(s, s + 1, [&](i64 edge, int end) {
      for (i64 d = 0; d < dim_; ++d) d_node[d] += d_logit_[edge - begin] * shift[end * dim_ + d];
    });
  }

  void through_relations(double flow, const float* layer, float* d_layer) {
    const i64 count = a_.segments + 1;
    d_logit_.resize(count), relations_.resize(count);
    for (i64 s = 0; s < count; ++s) {
      relations_[s] = static_cast<i32>(a_.relation(s));
      d_logit_[s] = trimmed(by_segment_[s] - flow * a_.segment_prob[s]);
      sums_[kRelationBias][relations_[s]] += d_logit_[s];
    }
    const auto accumulate = simd<float>().accumulate;
    accumulate({d_layer, 0, nullptr, 1}, {d_logit_.data(), 0, 1},
               {net_[kToRelation], width_, relations_.data(), count}, width_);
    accumulate({sums_[kToRelation], width_, relations_.data(), count}, {d_logit_.data(), 1, 0},
               {layer, 0, nullptr, 1}, width_);
  }

  void through_layers(Level& at, const std::vector<double>& flow) {
    d_layer_.add_product(d_node_, dim_, back_.to_node[0], width_);
    d_remembered_.zeros(at.num_prefixes(), width_);
    for (i64 i = 0; i < at.size(); ++i) {
      if (flow[i] == 0) continue;
      float *d = d_layer_[i], *layer = at.query[i];
      for (i64 j = 0; j < width_; ++j) d[j] = layer[j] > 0 ? d[j] : 0;
      to_node_.add(layer, d_node_[i]), add_to(sums_[kNodeBias], d_node_[i], dim_);
      from_node_.add(at.vectors[i], d), add_to(d_remembered_[at.prefix[i]], d, width_);
    }
    for (i64 p = 0; p < at.num_prefixes(); ++p) {
      from_memory_.add(at.output[0][p], d_remembered_[p]),
          add_to(d_offset_[0], d_remembered_[p], width_);
    }
    d_output_.add_product(d_remembered_, width_, back_.from_memory[0], width_);
  }

  // Replaces the gradients for the level's outputs and cells by those for the level before.
  void through_lstm(Walker& walker, i64 hop) {
    Level& at = walker.level(hop);
    const i64 gates = 4 * width_, parents = hop ? walker.level(hop - 1).num_prefixes() : 1;
    d_recurrent_.zeros(parents, gates), d_earlier_.zeros(parents, width_);
    d_logit_.resize(gates + width_);
    float *d_gates = d_logit_.data(), *d_previous = d_gates + gates;
    for (i64 p = 0; p < at.num_prefixes(); ++p) {
      const auto [parent, relation] = at.prefixes[p];
      simd<float>().lstm_backward(at.gates[p], walker.cell_before(hop, 0, parent), at.cell[0][p],
                                  d_output_[p], d_cell_[p], d_gates, d_previous, width_);
      add_to(sums_[kStepGates] + relation * gates, d_gates, gates);
      add_to(d_recurrent_[parent], d_gates, gates), add_to(d_earlier_[parent], d_previous, width_);
    }
    for (i64 p = 0; p < parents; ++p) add_to(sums_[kGateBias], d_recurrent_[p], gates);
    if (!hop) return;
    for (i64 p = 0; p < parents; ++p)
      recurrent_.add(walker.level(hop - 1).output[0][p], d_recurrent_[p]);
    std::swap(d_cell_, d_earlier_), d_output_.zeros(parents, width_);
    d_output_.add_product(d_recurrent_, gates, back_.recurrent[0], width_);
  }

  const Network& net_;
  Transposed& back_;
  float* const* sums_;
  const i64 width_, dim_;
  OuterSum recurrent_, from_memory_, from_node_, from_source_, to_node_;
  Matrix d_layer_, d_node_, d_remembered_, d_offset_, d_output_, d_cell_, d_recurrent_, d_earlier_;
  std::vector<double> by_segment_;
  std::vector<float> d_logit_;
  std::vector<i32> relations_;
  Actions<float>& a_ = scratch<Actions<float>>();
};

}  // namespace polo

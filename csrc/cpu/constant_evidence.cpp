// Finds the most confident rule with constants that fires for each candidate of a query.
#include "cpu/graph.h"
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

// Rules that differ only in where the body ends. One pass over a segment tests them all.
struct Run {
  i64 head, begin, end;
  const i64* body;
  i64 length;
  float best;
};

// The edges that may not be walked: the one that a rule predicts, and those that the query hides.
struct Barred {
  i64 source, relation, inverse, target;
  HiddenEdge hidden;
  bool operator()(i64 from, i64 step, i64 to) const {
    return (from == source && step == relation && to == target) ||
           (from == target && step == inverse && to == source) || hidden.hides(from, step, to);
  }
};

class Rules {
 public:
  Rules(const Graph& graph, In<i64> head, In<i64> constant, In<i64> body, const i64* body_constant,
        const float* confidence, const float* held_out)
      : graph_(graph), ends_(body_constant), first_run_(graph.num_nodes + 1) {
    const i64 width = columns(body);
    for (i64 r = 0; r < rows(head); ++r) {
      const i64 *steps = body.data() + r * width, h = head.data()[r], c = constant.data()[r];
      if (r == 0 || c != constant.data()[r - 1] || h != runs_.back().head ||
          !std::equal(steps, steps + width, runs_.back().body)) {
        runs_.push_back({h, r, r, steps, std::find(steps, steps + width, -1) - steps, 0});
        ++first_run_[c + 1];
      }
      runs_.back().end = r + 1;
      runs_.back().best = std::max({runs_.back().best, confidence[r], held_out[r]});
    }
    for (i64 node = 0; node < graph.num_nodes; ++node) first_run_[node + 1] += first_run_[node];
  }

  // Calls `fire(rule)` for the rules `head(X, constant)` whose body holds for X = `start`. Runs
  // that cannot reach `floor`, which `fire` may raise, are passed over.
  template <typename Fire>
  void match(i64 head, i64 constant, i64 start, const Barred& barred, const float& floor,
             const Fire& fire) const {
    const Run* end = runs_.data() + first_run_[constant + 1];
    const Run* run = std::lower_bound(runs_.data() + first_run_[constant], end, head,
                                      [](const Run& r, i64 h) { return r.head < h; });
    for (; run != end && run->head == head; ++run) {
      if (run->best < floor) continue;
      if (run->length == 0) {
        fire(run->begin);
      } else if (run->length == 1) {
        finish(*run, start, barred, fire);
      } else {
        for (i64 node : before_last_hop(*run, start, barred)) finish(*run, node, barred, fire);
      }
    }
  }

 private:
  struct Frontier {
    SparseMap<i32> now, next;
  };

  Keys before_last_hop(const Run& run, i64 start, const Barred& barred) const {
    auto& [now, next] = scratch<Frontier>();
    now.reset(graph_.num_nodes);
    now[start] = 1;
    for (i64 hop = 0; hop + 1 < run.length; ++hop) {
      next.reset(graph_.num_nodes);
      for (i64 node : now.keys()) {
        const i64 segment = graph_.find_segment(node, run.body[hop]);
        if (segment < 0) continue;
        for (i64 e = graph_.segptr[segment]; e < graph_.segptr[segment + 1]; ++e) {
          if (!barred(node, run.body[hop], graph_.col[e])) next[graph_.col[e]] = 1;
        }
      }
      std::swap(now, next);
    }
    return now.keys();
  }

  // Takes the last hop from `node`, searching the longer of its two sorted lists.
  template <typename Fire>
  void finish(const Run& run, i64 node, const Barred& barred, const Fire& fire) const {
    const i64 step = run.body[run.length - 1], segment = graph_.find_segment(node, step);
    if (segment < 0) return;
    const i32 *first = graph_.col + graph_.segptr[segment], *last = first + graph_.length(segment);
    auto open = [&](i64 to) { return !barred(node, step, to); };
    i64 begin = run.begin;
    if (ends_[begin] < 0) {
      if (std::any_of(first, last, open)) fire(begin);
      ++begin;
    }
    if (run.end - begin <= last - first) {
      for (i64 r = begin; r < run.end; ++r) {
        if (graph_.find_edge(segment, ends_[r]) >= 0 && open(ends_[r])) fire(r);
      }
    } else {
      for (const i32* to = first; to != last; ++to) {
        const i64 r = find_sorted(ends_, begin, run.end, *to);
        if (r >= 0 && open(*to)) fire(r);
      }
    }
  }

  const Graph& graph_;
  const i64* ends_;
  std::vector<Run> runs_;
  std::vector<i64> first_run_;  // by constant
};

nb::tuple constant_evidence(const Graph& graph, In<i64> head, In<i64> constant, In<i64> body,
                            In<i64> body_constant, In<float> confidence, In<float> held_out,
                            In<i64> source, In<i64> relation, In<i64> candidates, In<i64> hidden) {
  const Rules rules(graph, head, constant, body, body_constant.data(), confidence.data(),
                    held_out.data());
  const i64 width = columns(candidates);
  Out<float> best(rows(source), width);
  Out<i64> best_rule(rows(source), width);
  best.fill(0), best_rule.fill(-1);
  parallel_for(rows(source), 4, [&](i64 q) {
    const i64 s = source.data()[q], r = relation.data()[q];
    if (s < 0 || r < 0) return;
    const i64 inverse = graph.inverse[r];
    const HiddenEdge hide(graph, hidden.data(), q);

    // Marks the rules `h(X, c)` that a hidden edge supports. Returns true instead if all the edges
    // that they predict are hidden.
    auto& supported = scratch<SparseMap<i32>>();
    supported.reset(rows(head));
    auto mark_supported = [&](i64 h, i64 c) {
      const i64 back = graph.inverse[h], x = hide.blocked(c, back);
      if (x >= 0 && graph.find_edge(graph.find_segment(c, back), x) >= 0) {
        rules.match(h, c, x, {x, h, back, c, {}}, 0.0f, [&](i64 rule) { supported[rule] = 1; });
      }
      return x == kAll;
    };
    const bool bare_source = mark_supported(inverse, s);

    for (i64 i = q * width; i < (q + 1) * width; ++i) {
      const i64 y = candidates.data()[i];
      if (y < 0) continue;
      const Barred barred{s, r, inverse, y, hide};
      float top = 0;
      i64 top_rule = -1;
      auto offer = [&](i64 rule, bool bare) {
        const float full = confidence.data()[rule], less = held_out.data()[rule];
        const float value = bare && less < full ? 0 : supported.contains(rule) ? less : full;
        if (value > top || (value == top && rule < top_rule)) top = value, top_rule = rule;
      };
      const bool bare_candidate = mark_supported(r, y);
      rules.match(r, y, s, barred, top, [&](i64 rule) { offer(rule, bare_candidate); });
      rules.match(inverse, s, y, barred, top, [&](i64 rule) { offer(rule, bare_source); });
      best[i] = top, best_rule[i] = top_rule;
    }
  });
  return results(best, best_rule);
}

Export exported([](nb::module_& m) { m.def("constant_evidence", constant_evidence); });

}  // namespace
}  // namespace polo

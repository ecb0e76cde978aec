// One step of a guided walk: of the steps that can still reach the goal, keeps a priority sample.
#include "cpu/best.h"
#include "cpu/flow.h"
#include "random.h"

namespace polo {
namespace {

// The nodes within some hops of a goal, the hidden edge aside. If finding them would read more
// than `budget` edges, every node counts as near: that wastes walks, but loses no path.
class Vicinity {
 public:
  Vicinity(const Csr& graph, const i64* first_edge, const HiddenEdge& hidden, i64 goal, i64 hops,
           i64 budget) {
    near_.reset(graph.num_nodes);
    near_[goal];
    for (std::size_t next = 0; hops > 0; --hops) {
      const Keys found = near_.keys();
      for (std::size_t i = next; i < found.size() && budget >= 0; ++i) {
        budget -= first_edge[found[i] + 1] - first_edge[found[i]];
      }
      // The goal's own neighbours are always read, so that every kept walk can finish.
      if (budget < 0 && next > 0) {
        everywhere_ = true;
        return;
      }
      for (; next < found.size(); ++next) {
        for_each_run(graph, first_edge, hidden, found[next],
                     [&](const i32* first, const i32* last) {
                       for (; first != last; ++first) near_[*first];
                     });
      }
    }
  }

  bool operator()(i64 node) const { return everywhere_ || near_.contains(node); }

 private:
  struct Nothing {};
  SparseMap<Nothing>& near_ = scratch<SparseMap<Nothing>>();
  bool everywhere_ = false;
};

struct Child {
  double key, mass;
  i64 branch, neighbour;
  auto order() const { return std::tie(branch, neighbour); }
};

struct Step {
  i64 parent, relation, neighbour;
  float correction;
};

nb::tuple expand_guided(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score, In<i64> prefix,
                        In<i64> goal, i64 hops_left, i64 width, i64 budget, i64 seed) {
  const auto policy = POLO_POLICY(float, false);
  const i64* first_edge = graph.first_edges();
  std::vector<std::vector<Step>> steps(rows(goal));
  parallel_for(rows(goal), 1, [&](i64 q) {
    const i64 first = ptr.data()[q], last = ptr.data()[q + 1], target = goal.data()[q];
    if (first == last) return;
    const HiddenEdge hidden_edge = policy.hidden_edge(first);
    const Vicinity near(graph, first_edge, hidden_edge, target, hops_left, budget);
    const auto leads_near = [&](i64 segment) {
      if (hops_left == 0) return graph.find_edge(segment, target) >= 0;
      return std::any_of(graph.col + graph.segptr[segment], graph.col + graph.segptr[segment + 1],
                         std::cref(near));
    };
    Flow flow(policy);
    for (i64 state = first; state < last; ++state) {
      flow.branch(state, prefix.data()[state], std::exp(double{score.data()[state]}), 0,
                  leads_near);
    }

    Best<Child> best(width + 1);
    flow.merge(near, kEverything, [&](i64 branch, i64 neighbour, double mass) {
      const Branch& b = flow.branches[branch];
      const double key =
          mass / uniform(mix(mix(mix(mix(seed, q), b.prefix), b.relation), neighbour));
      if (best.admits(key)) best.push({key, mass, branch, neighbour});
    });
    std::vector<Child> kept = best.take();
    double threshold = 0;
    if (static_cast<i64>(kept.size()) > width) threshold = kept.back().key, kept.pop_back();

    for (const Child& child : kept) {
      const auto correction = static_cast<float>(std::log(std::max(1.0, threshold / child.mass)));
      const auto lead = flow.branches.begin() + child.branch;
      for (auto b = lead; b != flow.branches.end() && b->same_metapath(*lead); ++b) {
        const i64 from = policy.node[b->state];
        const i64 edge = graph.find_edge(graph.rowptr[from] + b->segment, child.neighbour);
        if (edge < 0 || hidden_edge.hides(from, b->relation, child.neighbour)) continue;
        if (graph.weight && graph.weight[edge] == 0) continue;
        steps[q].push_back({b->state, b->relation, child.neighbour, correction});
      }
    }
  });
  return results(gather_field(steps, &Step::parent), gather_field(steps, &Step::relation),
                 gather_field(steps, &Step::neighbour), gather_field(steps, &Step::correction));
}

Export exported([](nb::module_& m) { m.def("expand_guided", expand_guided); });

}  // namespace
}  // namespace polo

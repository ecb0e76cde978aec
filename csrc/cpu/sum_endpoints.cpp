// The last step of a merged beam: sums the mass that ends at each node, and lists the heaviest.
#include "cpu/best.h"
#include "cpu/flow.h"

namespace polo {
namespace {

struct End {
  float key;
  i64 node;
  i64 order() const { return node; }
};

nb::tuple sum_endpoints(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score,
                        In<i64> stopped_ptr, In<i64> stopped_node, In<float> stopped_score,
                        In<i64> bounds, In<i64> known, In<i64> given, i64 k, double cutoff) {
  const auto policy = POLO_POLICY(float, false);
  const i64 queries = rows(given), listed = columns(given), width = listed + k;
  Out<i64> ends(queries, width);
  Out<float> log_mass(queries, width);
  parallel_for(queries, 1, [&](i64 q) {
    const i64 low = bounds.data()[2 * q], high = bounds.data()[2 * q + 1];
    auto& mass = scratch<SparseMap<double>>();
    mass.reset(graph.num_nodes);
    for (i64 i = stopped_ptr.data()[q]; i < stopped_ptr.data()[q + 1]; ++i) {
      mass[stopped_node.data()[i]] += std::exp(static_cast<double>(stopped_score.data()[i]));
    }
    const auto in_bounds = [&](i64 segment) {
      return graph.col[graph.segptr[segment]] < high &&
             graph.col[graph.segptr[segment + 1] - 1] >= low;
    };
    Flow flow(policy, score.data());
    for (i64 state = ptr.data()[q]; state < ptr.data()[q + 1]; ++state) {
      flow.branches.clear();
      mass[policy.node[state]] +=
          std::exp(static_cast<double>(flow.branch(state, 0, cutoff, in_bounds)));
      for (const Branch& branch : flow.branches) {
        flow.spread(branch, [&](i64 to, double share) { mass[to] += share; });
      }
    }

    i64* row = ends.data() + q * width;
    float* value = log_mass.data() + q * width;
    std::fill_n(row, width, -1);
    std::fill_n(value, width, -std::numeric_limits<float>::infinity());
    // A negative mass marks a node that is listed already, or must not be.
    for (i64 j = 0; j < listed; ++j) {
      const i64 to = given.data()[q * listed + j];
      if (to < 0 || mass.get(to) < 0) continue;
      row[j] = to;
      if (low <= to && to < high) value[j] = static_cast<float>(std::log(mass.get(to)));
      mass[to] = -1;
    }
    const i64* triple = known.data() + 3 * q;
    const bool none_known = triple[0] < 0 || triple[2] == kAll;
    if (const i64 s = none_known ? -1 : graph.find_segment(triple[0], triple[1]); s >= 0) {
      for (i64 e = graph.segptr[s]; e < graph.segptr[s + 1]; ++e) {
        if (graph.col[e] != triple[2]) mass[graph.col[e]] = -1;
      }
    }
    Best<End> best(k);
    for (i64 to : mass.keys()) {
      const float key = static_cast<float>(mass.get(to));
      if (key > 0 && low <= to && to < high && best.admits(key)) best.push({key, to});
    }
    i64 j = listed;
    for (const End& end : best.take()) {
      row[j] = end.node, value[j++] = static_cast<float>(std::log(mass.get(end.node)));
    }
  });
  return results(ends, log_mass);
}

Export exported([](nb::module_& m) { m.def("sum_endpoints", sum_endpoints); });

}  // namespace
}  // namespace polo

// The last step of a merged beam: sums the mass that ends at each node, and lists the heaviest.
#include "cpu/merged.h"

namespace polo {
namespace {

nb::tuple sum_endpoints(POLO_POLICY_PARAMETERS(float), In<i64> ptr, In<float> score,
                        In<i64> stopped_ptr, In<i64> stopped_node, In<float> stopped_score,
                        In<i64> bounds, In<i64> known, In<i64> given, i64 k, double cutoff) {
  const auto policy = POLO_POLICY(float, false);
  const i64 queries = rows(given), listed = columns(given), width = listed + k;
  Out<i64> nodes(queries, width);
  Out<float> log_mass(queries, width);
  parallel_for(queries, 1, [&](i64 q) {
    const auto mass = [](double log) { return std::exp(log); };
    Ends ends(graph, bounds.data() + 2 * q);
    for (i64 i = stopped_ptr.data()[q]; i < stopped_ptr.data()[q + 1]; ++i) {
      ends.add(stopped_node.data()[i], mass(stopped_score.data()[i]));
    }
    Flow flow(policy);
    for (i64 state = ptr.data()[q]; state < ptr.data()[q + 1]; ++state) {
      ends.finish(flow, state, policy.node[state], mass(score.data()[state]), cutoff);
    }
    ends.report(given.data() + q * listed, listed, known.data() + 3 * q, k,
                nodes.data() + q * width, log_mass.data() + q * width);
  });
  return results(nodes, log_mass);
}

Export exported([](nb::module_& m) { m.def("sum_endpoints", sum_endpoints); });

}  // namespace
}  // namespace polo

// Adds up sparse gradients of one embedding table.
#include <nanobind/stl/vector.h>

#include "cpu/row_sums.h"

namespace polo {
namespace {

template <typename T>
nb::tuple sum_rows(std::vector<In<i64>> ids, std::vector<In<T>> values, i64 table_rows) {
  std::vector<RowBlock<T>> blocks;
  for (std::size_t i = 0; i < ids.size(); ++i) {
    blocks.push_back({ids[i].data(), values[i].data(), rows(ids[i])});
  }
  auto [distinct, sums] = merge_rows(blocks, table_rows, columns(values[0]));
  return results(distinct, sums);
}

Export exported([](nb::module_& m) {
  m.def("sum_rows", sum_rows<float>);
  m.def("sum_rows", sum_rows<double>);
});

}  // namespace
}  // namespace polo

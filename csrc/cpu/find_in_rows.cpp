// The first place of each wanted id in its own row of a table.
#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {
namespace {

nb::tuple find_in_rows(In<i64> table, In<i64> wanted, i64 size) {
  const i64 listed = columns(table), width = columns(wanted);
  Out<i64> found(rows(wanted), width);
  parallel_for(rows(wanted), 32, [&](i64 row) {
    auto& place = scratch<SparseMap<i32>>();  // ids and places are both one higher here
    place.reset(size + 1);
    const i64 *ids = table.data() + row * listed, *own = wanted.data() + row * width;
    for (i64 j = listed; j > 0; --j) place[ids[j - 1] + 1] = static_cast<i32>(j);
    place[0] = 0;
    for (i64 j = 0; j < width; ++j) found[row * width + j] = place.get(own[j] + 1) - 1;
  });
  return results(found);
}

Export exported([](nb::module_& m) { m.def("find_in_rows", find_in_rows); });

}  // namespace
}  // namespace polo

// Looks up each path's relations in a trie of metapaths.
#include "cpu/parallel.h"
#include "trie.h"

namespace polo {
namespace {

nb::tuple match_metapath(In<i64> childptr, In<i64> label, In<i64> metapath, In<i64> head,
                         In<i64> steps) {
  const Trie trie{childptr.data(), label.data(), metapath.data()};
  const i64 length = columns(steps);
  Out<i64> match(rows(head));
  parallel_for(rows(head), 4096, [&](i64 i) {
    match[i] = trie.match(head.data()[i], steps.data() + i * length, length);
  });
  return results(match);
}

Export exported([](nb::module_& m) { m.def("match_metapath", match_metapath); });

}  // namespace
}  // namespace polo

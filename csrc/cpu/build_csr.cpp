// Sorts an edge list and its inverses into the two-level CSR, merging duplicates.
#include <numeric>

#include "cpu/parallel.h"

namespace polo {
namespace {

constexpr i64 kAhead = 16;  // edges whose places are prefetched

// The key is the relation above the neighbour. Among duplicates the heaviest sorts first.
struct Plain {
  u64 key;
  bool operator<(const Plain& other) const { return key < other.key; }
};
struct Weighted {
  u64 key;
  float weight;
  bool operator<(const Weighted& other) const {
    return key != other.key ? key < other.key : weight > other.weight;
  }
};

template <typename Entry, typename Index>
nb::tuple build(const Index* src, const Index* dst, const Index* type, const float* weight,
                i64 count, const i64* inverse, i64 nodes) {
  constexpr bool kWeighted = std::is_same_v<Entry, Weighted>;
  const Buffer<i64> start = allocate<i64>(nodes + 2);
  std::fill_n(start.get(), nodes + 2, 0);
  // Each task scans the whole list for its own nodes, so no two write to one place.
  const i64 tasks = num_threads();
  const auto for_each_edge = [&](const auto& expect, const auto& visit) {
    parallel_for(tasks, 1, [&](i64 task) {
      const i64 low = nodes * task / tasks, high = nodes * (task + 1) / tasks;
      for (i64 e = 0; e < count; ++e) {
        for (const Index* end : {src, dst}) {
          const i64 far = end[std::min(e + 2 * kAhead, count - 1)];
          const i64 near = end[std::min(e + kAhead, count - 1)];
          __builtin_prefetch(&start[far + 1]);
          if (low <= near && near < high) expect(near);
        }
        if (low <= src[e] && src[e] < high) visit(e, src[e], type[e], dst[e]);
        if (low <= dst[e] && dst[e] < high) visit(e, dst[e], inverse[type[e]], src[e]);
        if (e % (1 << 20) == 0) check_signals();
      }
    });
  };

  for_each_edge([](i64) {}, [&](i64, i64 from, i64, i64) { ++start[from + 2]; });
  std::partial_sum(start.get(), start.get() + nodes + 2, start.get());
  const Buffer<Entry> entries = allocate<Entry>(2 * count);
  const auto fetch_slot = [&](i64 node) { __builtin_prefetch(entries.get() + start[node + 1]); };
  for_each_edge(fetch_slot, [&]([[maybe_unused]] i64 e, i64 from, i64 relation, i64 to) {
    Entry& entry = entries[start[from + 1]++];
    entry.key = static_cast<u64>(relation) << 32 | static_cast<u64>(to);
    if constexpr (kWeighted) entry.weight = weight[e];
  });

  Out<i64> rowptr(nodes + 1);
  std::vector<i64> edgeptr(nodes + 1);
  rowptr[0] = 0;
  parallel_for(nodes, 256, [&](i64 node) {
    Entry *begin = entries.get() + start[node], *end = entries.get() + start[node + 1];
    std::sort(begin, end);
    end = std::unique(begin, end, [](const Entry& a, const Entry& b) { return a.key == b.key; });
    i64 segments = 0;
    for (Entry* p = begin; p != end; ++p) segments += p == begin || (p->key ^ p[-1].key) >> 32;
    rowptr[node + 1] = segments;
    edgeptr[node + 1] = end - begin;
  });
  std::partial_sum(rowptr.data(), rowptr.data() + nodes + 1, rowptr.data());
  std::partial_sum(edgeptr.begin(), edgeptr.end(), edgeptr.begin());

  Out<i32> rel(rowptr[nodes]), col(edgeptr[nodes]);
  Out<i64> segptr(rowptr[nodes] + 1);
  Out<float> merged(kWeighted ? edgeptr[nodes] : 0);
  segptr[rowptr[nodes]] = edgeptr[nodes];
  parallel_for(nodes, 256, [&](i64 node) {
    const Entry* p = entries.get() + start[node];
    for (i64 e = edgeptr[node], segment = rowptr[node]; e < edgeptr[node + 1]; ++e, ++p) {
      if (e == edgeptr[node] || (p->key ^ p[-1].key) >> 32) {
        rel[segment] = static_cast<i32>(p->key >> 32);
        segptr[segment++] = e;
      }
      col[e] = static_cast<i32>(p->key & 0xFFFFFFFFu);
      if constexpr (kWeighted) merged[e] = p->weight;
    }
  });
  return results(rowptr, rel, segptr, col, merged);
}

template <typename Index>
nb::tuple build_csr(In<Index> edge_index, In<Index> edge_type, i64 nodes, In<i64> inverse,
                    Maybe<float> weight) {
  const i64 count = rows(edge_type);
  const auto run = weight ? build<Weighted, Index> : build<Plain, Index>;
  return run(edge_index.data(), edge_index.data() + count, edge_type.data(), data_or_null(weight),
             count, inverse.data(), nodes);
}

Export exported([](nb::module_& m) {
  m.def("build_csr", build_csr<i32>);
  m.def("build_csr", build_csr<i64>);
});

}  // namespace
}  // namespace polo

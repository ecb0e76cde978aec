#include "cpu/graph.h"

#include <cmath>
#include <stdexcept>

#include "cpu/parallel.h"

namespace polo {

Graph::Graph(In<i64> rowptr, In<i32> rel, In<i64> segptr, In<i32> col, In<i64> inverse,
             Maybe<float> weight)
    : Csr{rowptr.data(),  rel.data(),           segptr.data(),    col.data(),
          inverse.data(), data_or_null(weight), rows(rowptr) - 1, rows(inverse)},
      rowptr_(rowptr),
      segptr_(segptr),
      inverse_(inverse),
      rel_(rel),
      col_(col),
      weight_(weight) {
  // The words spare `find_segment` a binary search, where they take little memory.
  const i64 size = num_nodes * num_words();
  if (size > std::max<i64>(num_segments(), 1 << 20) || num_segments() >> 32) return;
  words_.resize(size);
  for (i64 node = 0; node < num_nodes; ++node) {
    for (i64 s = Csr::rowptr[node + 1] - 1; s >= Csr::rowptr[node]; --s) {
      SegmentWord& word = words_[node * num_words() + (Csr::rel[s] >> 5)];
      word = {word.present | 1u << (Csr::rel[s] & 31), static_cast<u32>(s)};
    }
  }
  words = words_.data();
}

template <typename T, typename Value>
const T* Graph::derive(Buffer<T>& table, const Value& value) const {
  if (table) return table.get();
  std::unique_lock<std::mutex> lock;  // or two threads would take twice the memory
  {
    nb::gil_scoped_release released;
    lock = wait_for(deriving_);
  }
  if (table) return table.get();
  Buffer<T> filled = allocate<T>(num_edges());  // the threads share its page faults
  const i64 last = num_edges() - 1;
  constexpr bool reads_lengths = std::is_floating_point_v<T>;
  parallel_for(num_segments(), 1024, [&](i64 segment) {
    for (i64 e = segptr[segment]; e < segptr[segment + 1]; ++e) {
      // Each lookup misses the cache three times in a row, so they are fetched in stages.
      const auto ahead = [&](i64 by) { return col[std::min(e + by, last)]; };
      __builtin_prefetch(rowptr + ahead(16));
      for (i64 s : {rowptr[ahead(8)], rowptr[ahead(8) + 1]}) __builtin_prefetch(rel + s);
      if (reads_lengths) {
        const i64 low = rowptr[ahead(8)], high = rowptr[ahead(8) + 1];
        for (i64 s = low; s <= std::min(high, low + 32); s += 8) __builtin_prefetch(segptr + s);
      }
      const i64 back = find_segment(col[e], inverse[rel[segment]]);
      if (back < 0) throw std::invalid_argument("csr lacks an edge's inverse; use build_csr");
      filled[e] = value(segment, e, back);
    }
  });
  table = std::move(filled);
  return table.get();
}

const i64* Graph::back_segments() const {
  return derive(back_segments_, [](i64, i64, i64 back) { return back; });
}

const float* Graph::damping() const {
  return derive(damping_, [&](i64 segment, i64 e, i64 back) {
    const float degrees = static_cast<float>(length(segment)) * static_cast<float>(length(back));
    return (weight ? weight[e] : 1.0f) / std::sqrt(degrees);
  });
}

const i64* Graph::first_edges() const {
  if (first_edges_.empty()) {
    first_edges_.resize(num_nodes + 1);
    for (i64 node = 0; node <= num_nodes; ++node) first_edges_[node] = first_edge(node);
  }
  return first_edges_.data();
}

const Overlaps& Graph::overlaps() const {
  const i64* back = back_segments();
  if (!overlaps_) overlaps_ = std::make_unique<Overlaps>(*this, back);
  return *overlaps_;
}

static Export exported([](nb::module_& m) {
  nb::class_<Graph>(m, "Graph")
      .def(nb::init<In<i64>, In<i32>, In<i64>, In<i32>, In<i64>, Maybe<float>>());
});

}  // namespace polo

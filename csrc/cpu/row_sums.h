// Sparse sums of rows of a table: the gradient of an embedding table, without the untouched rows.
#pragma once

#include <vector>

#include "cpu/parallel.h"
#include "cpu/sparse_map.h"

namespace polo {

// One thread's sums. The memory is kept between uses.
template <typename T>
class RowSums {
 public:
  void reset(i64 table_rows, i64 dim) {
    if (static_cast<i64>(slot_of_.size()) < table_rows) slot_of_.resize(table_rows, -1);
    for (i64 id : ids) slot_of_[id] = -1;
    ids.clear();
    dim_ = dim, zeroed_ = 0;
  }

  // Finds the slot of each row, starting new ones at zero. This may move `data()`.
  void find_slots(const i32* rows, i64 count, i32* slots) {
    for (i64 i = 0; i < count; ++i) {
      i32& slot = slot_of_[rows[i]];
      if (slot < 0) ids.push_back(rows[i]), slot = static_cast<i32>(ids.size() - 1);
      slots[i] = slot;
    }
    const i64 used = static_cast<i64>(ids.size()) * dim_;
    if (static_cast<i64>(values_.size()) < used + kAlign) values_.resize(used + kAlign), realign();
    std::fill(data() + zeroed_, data() + used, T(0));
    zeroed_ = used;
  }

  T* data() { return values_.data() + offset_; }

  std::vector<i64> ids;  // the row in each slot

 private:
  static constexpr i64 kAlign = 64 / sizeof(T);

  // Rows that straddle cache lines would double the traffic.
  void realign() {
    const i64 past = reinterpret_cast<std::uintptr_t>(values_.data()) / sizeof(T) % kAlign;
    const i64 offset = (kAlign - past) % kAlign;
    if (offset != offset_) std::memmove(values_.data() + offset, data(), zeroed_ * sizeof(T));
    offset_ = offset;
  }

  std::vector<i32> slot_of_;
  std::vector<T> values_;
  i64 dim_ = 0, zeroed_ = 0, offset_ = 0;
};

template <typename T>
struct RowBlock {
  const i64* ids;
  const T* values;
  i64 count;
};

// Adds up the rows that share an id, in a fixed order. The ids come out ascending.
template <typename T>
std::pair<Out<i64>, Out<T>> merge_rows(const std::vector<RowBlock<T>>& blocks, i64 table_rows,
                                       i64 dim) {
  struct Link {
    const T* row;
    i64 next;
  };
  std::vector<Link> links(1);  // link 0 ends a chain
  auto& chain = scratch<SparseMap<i64>>();
  chain.reset(table_rows);
  for (const RowBlock<T>& block : blocks) {
    for (i64 i = 0; i < block.count; ++i) {
      i64& first = chain[block.ids[i]];
      links.push_back({block.values + i * dim, first});
      first = static_cast<i64>(links.size()) - 1;
    }
  }
  const i64 count = static_cast<i64>(chain.keys().size());
  Out<i64> ids(count);
  Out<T> sums(count, dim);
  if (count * 16 > table_rows) {
    for (i64 id = 0, i = 0; i < count; ++id) ids[i] = id, i += chain.contains(id);
  } else {
    std::sort(ids.data(), std::copy(chain.keys().begin(), chain.keys().end(), ids.data()));
  }
  parallel_for(count, 512, [&](i64 i) {
    T* __restrict sum = sums.data() + i * dim;
    Link link = links[chain.get(ids[i])];
    std::copy_n(link.row, dim, sum);
    while (link.next) {
      link = links[link.next];
      for (i64 d = 0; d < dim; ++d) sum[d] += link.row[d];
    }
  });
  return {ids, sums};
}

}  // namespace polo

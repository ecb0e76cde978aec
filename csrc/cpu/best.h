// Keeps the k best of a stream of items, in time linear in the stream.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "common.h"

namespace polo {

// `Item` has a `key`, larger being better, and `order()`, which settles ties in ascending order.
template <typename Item>
class Best {
 public:
  using Key = decltype(Item::key);

  explicit Best(i64 k) : k_(k) {}

  // False if an item with this key cannot be among the best, and for NaN.
  bool admits(Key key) const { return key >= floor_; }

  void push(const Item& item) {
    items_.push_back(item);
    if (static_cast<i64>(items_.size()) > 2 * k_) trim();
  }

  // Drops what is not among the best so far, which raises the bar for admission.
  void trim() {
    if (static_cast<i64>(items_.size()) <= k_) return;
    std::nth_element(items_.begin(), items_.begin() + k_, items_.end(), Before{});
    floor_ = items_[k_].key;
    items_.resize(k_);
  }

  // Best first.
  std::vector<Item> take() {
    trim();
    std::sort(items_.begin(), items_.end(), Before{});
    return std::move(items_);
  }

 private:
  struct Before {
    bool operator()(const Item& a, const Item& b) const {
      return a.key != b.key ? a.key > b.key : a.order() < b.order();
    }
  };

  i64 k_;
  Key floor_ = std::numeric_limits<Key>::lowest();
  std::vector<Item> items_;
};

}  // namespace polo

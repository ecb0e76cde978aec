// Keeps the k heaviest of a stream of masses. A histogram of their leading bits does most of the
// work, since the comparisons of a selection are hard to predict.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <vector>

#include "common.h"

namespace polo {

struct Weighed {
  float mass;
  i32 group, node;
};

class Heaviest {
 public:
  void reset(i64 k) {
    k_ = k, held_ = 0, last_ = kBuckets - 1;
    counts_.fill(0), items_.clear();
  }

  // False if this mass cannot be among the heaviest, or is not positive.
  bool admits(float mass) const { return bucket(mass) <= last_ && mass > 0; }

  void offer(const Weighed& item) {
    if (!admits(item.mass)) return;
    items_.push_back(item);
    ++counts_[bucket(item.mass)], ++held_;
    while (last_ > 0 && held_ - counts_[last_] >= k_) held_ -= counts_[last_--];
  }

  // The heaviest, in order if `sorted` and else roughly so. `before` settles ties. The result lasts
  // until the next reset.
  template <typename Before>
  const std::vector<Weighed>& take(bool sorted, const Before& before) {
    i64 total = 0;
    for (int b = 0; b <= last_; ++b) total += counts_[b], counts_[b] = total - counts_[b];
    kept_.resize(total);
    const i64 sure = counts_[last_];
    for (const Weighed& item : items_) {
      if (const int b = bucket(item.mass); b <= last_) kept_[counts_[b]++] = item;
    }
    const auto heavier = [&](const Weighed& a, const Weighed& b) {
      return a.mass != b.mass ? a.mass > b.mass : before(a, b);
    };
    if (total > k_) {
      std::nth_element(kept_.begin() + sure, kept_.begin() + k_, kept_.end(), heavier);
      kept_.resize(k_);
    }
    for (i64 b = 0, from = 0, size = kept_.size(); sorted && from < size; ++b) {
      const i64 to = std::min(counts_[b], size);
      if (to - from > 1) std::sort(kept_.begin() + from, kept_.begin() + to, heavier);
      from = to;
    }
    return kept_;
  }

 private:
  static constexpr int kBuckets = 320;  // eight for each halving, from 1 downwards

  static int bucket(float mass) {
    i32 bits;
    std::memcpy(&bits, &mass, sizeof bits);
    return std::clamp((0x3f800000 >> 20) - (bits >> 20), 0, kBuckets - 1);
  }

  i64 k_ = 0, held_ = 0;  // `held_` counts the items in buckets up to `last_`
  int last_ = 0;
  std::array<i64, kBuckets> counts_{};
  std::vector<Weighed> items_, kept_;
};

}  // namespace polo

// A map from ids to values, held densely so that a lookup is one load, and cleared in the time it
// took to fill. Keep one in `scratch()`, so that only the first use pays for the id range.
#pragma once

#include <vector>

#include "common.h"

namespace polo {

struct Keys {
  const i32 *first, *last;
  const i32* begin() const { return first; }
  const i32* end() const { return last; }
  std::size_t size() const { return last - first; }
  i64 operator[](std::size_t i) const { return first[i]; }
};

template <typename Value>
class SparseMap {
 public:
  // Empties the map, and makes room for ids below `size`.
  void reset(i64 size) {
    for (i64 key : keys()) values_[key] = Value{}, present_[key] = Flag{};
    count_ = 0;
    if (static_cast<i64>(values_.size()) < size) {
      keys_.resize(size + 1), present_.resize(size), values_.resize(size);
    }
  }

  // Whether a key is new is hard to predict, so it is listed without a branch.
  Value& operator[](i64 key) {
    keys_[count_] = static_cast<i32>(key), count_ += !contains(key);
    present_[key] = Flag{1};
    return values_[key];
  }
  // An absent key reads as `Value{}`.
  const Value& get(i64 key) const { return values_[key]; }
  bool contains(i64 key) const { return present_[key] != Flag{}; }
  // Those so far, in order of insertion.
  Keys keys() const { return {keys_.data(), keys_.data() + count_}; }

 private:
  // Not a char, whose stores would be taken to alias everything else.
  enum class Flag : unsigned char {};

  std::vector<Value> values_;
  std::vector<Flag> present_;
  std::vector<i32> keys_;
  std::size_t count_ = 0;
};

}  // namespace polo

// A map from ids to values, held densely so that a lookup is one load, and cleared in the time it
// took to fill. Keep one in `scratch()`, so that only the first use pays for the id range.
#pragma once

#include <vector>

#include "common.h"

namespace polo {

template <typename Value>
class SparseMap {
 public:
  // Empties the map, and makes room for ids below `size`.
  void reset(i64 size) {
    for (i64 key : keys_) values_[key] = Value{}, present_[key] = 0;
    keys_.clear();
    if (static_cast<i64>(values_.size()) < size) values_.resize(size), present_.resize(size);
  }

  Value& operator[](i64 key) {
    if (!present_[key]) present_[key] = true, keys_.push_back(key);
    return values_[key];
  }
  // An absent key reads as `Value{}`.
  const Value& get(i64 key) const { return values_[key]; }
  bool contains(i64 key) const { return present_[key]; }
  // In order of insertion.
  const std::vector<i64>& keys() const { return keys_; }

 private:
  // Not a char, whose stores would be taken to alias everything else.
  enum class Byte : unsigned char {};
  struct Flag {
    Byte byte{};
    void operator=(bool on) { byte = static_cast<Byte>(on); }
    operator bool() const { return byte != Byte{}; }
  };

  std::vector<Value> values_;
  std::vector<Flag> present_;
  std::vector<i64> keys_;
};

}  // namespace polo

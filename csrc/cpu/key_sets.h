// Two sets of integer keys with one interface. A key is inserted only while it is absent, and
// erased only while it is present.
#pragma once

#include <vector>

#include "common.h"

namespace polo {

// A bit for each possible key.
class BitSet {
 public:
  explicit BitSet(u64 possible_keys) : words_(possible_keys / 64 + 1) {}

  void prefetch(u64 key) const { __builtin_prefetch(&words_[key / 64]); }
  bool contains(u64 key) const { return words_[key / 64] >> key % 64 & 1; }
  void insert(u64 key) { words_[key / 64] |= u64{1} << key % 64; }
  void erase(u64 key) { words_[key / 64] &= ~(u64{1} << key % 64); }

 private:
  std::vector<u64> words_;
};

// A hash table with linear probing, at most a third full.
class HashSet {
 public:
  explicit HashSet(u64 most_keys) {
    while ((u64{1} << bits_) < 3 * most_keys) ++bits_;
    slots_.assign(u64{1} << bits_, kEmpty);
  }

  void prefetch(u64 key) const { __builtin_prefetch(&slots_[home(key)]); }
  bool contains(u64 key) const { return slots_[find(key)] == key; }
  void insert(u64 key) { slots_[find(key)] = key; }
  // Moves later keys back into the gap, so that no search stops short of them.
  void erase(u64 key) {
    u64 gap = find(key);
    for (u64 at = wrap(gap + 1); slots_[at] != kEmpty; at = wrap(at + 1)) {
      if (wrap(at - home(slots_[at])) >= wrap(at - gap)) slots_[gap] = slots_[at], gap = at;
    }
    slots_[gap] = kEmpty;
  }

 private:
  static constexpr u64 kEmpty = ~u64{0};

  u64 wrap(u64 slot) const { return slot & (slots_.size() - 1); }
  u64 home(u64 key) const { return key * 0x9E3779B97F4A7C15ull >> (64 - bits_); }
  // The key's slot, or the empty one where it would go.
  u64 find(u64 key) const {
    u64 at = home(key);
    while (slots_[at] != key && slots_[at] != kEmpty) at = wrap(at + 1);
    return at;
  }

  int bits_ = 2;
  std::vector<u64> slots_;
};

}  // namespace polo

// This file provides scratch arrays, and Ragged, which holds lists of varying length in one array.
#pragma once
#include <vector>

#include "portable.h"

namespace gpuci {

// Grows `buffer` to hold `count` items, and never shrinks it. There are at least 32 items to spare,
// because SIMD stores may run past the last one.
template <class Item>
Item* room_for(std::vector<Item>& buffer, i64 count) {
  if ((i64)buffer.size() < count + 32) buffer.resize(2 * count + 32);
  return buffer.data();
}

template <class Item>
struct Span {
  const Item *first, *last;
  const Item* begin() const { return first; }
  const Item* end() const { return last; }
  i64 size() const { return last - first; }
  const Item& operator[](i64 i) const { return first[i]; }
};

template <class Item>
struct Ragged {
  std::vector<i64> start{0};
  std::vector<Item> items;

  i64 size() const { return (i64)start.size() - 1; }
  Span<Item> operator[](i64 list) const {
    return {items.data() + start[list], items.data() + start[list + 1]};
  }
  void close_list() { start.push_back((i64)items.size()); }
};

// This is a stable counting sort: list k holds item(i) for every i < count with key(i) == k.
template <class Key, class MakeItem>
auto group_by(i64 lists, i64 count, Key key, MakeItem item) {
  Ragged<decltype(item(0))> groups;
  groups.start.assign(lists + 1, 0);
  for (i64 i = 0; i < count; ++i) ++groups.start[key(i)];
  for (i64 k = 0; k < lists; ++k) groups.start[k + 1] += groups.start[k];
  groups.items.resize(count);
  for (i64 i = count; i-- > 0;) groups.items[--groups.start[key(i)]] = item(i);
  return groups;
}

}  // namespace gpuci

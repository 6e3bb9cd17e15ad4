// This hash map from strings to values is made to be filled, read in order of insertion and emptied
// many times.
#pragma once
#include <algorithm>
#include <vector>

#include "select.h"

namespace gpuci {

template <int W, class Value>
class StringMap {
 public:
  struct Slot {
    Bits<W> key;
    Value value;
  };
  // This is the worst case, just after the table has grown and while the old slots are still held.
  static constexpr i64 bytes_per_entry = 12 * sizeof(Slot) + 16;

  // An unused slot holds a key with a different number of electrons, which no string matches.
  explicit StringMap(int electrons) {
    unused_.word[0] = electrons == 0;
    resize(first_slots);
  }

  i64 size() const { return size_; }
  Slot& operator[](i64 i) { return slots_[order_[i]]; }

  // Calls update(i, value) for each key in turn. New values start as zero.
  template <class Update>
  GPUCI_INLINE void update_each(const Bits<W>* keys, i64 count, Update update) {
    // A mostly empty table makes the probe's branch predictable, and nothing else here branches.
    while (4 * (size_ + count) > (i64)slots_.size()) resize(2 * slots_.size());
    Slot* const slots = slots_.data();
    u32* next = order_.data() + size_;
    const Bits<W> unused = unused_;
    const int shift = shift_;
    for (i64 i = 0; i < count; ++i) {
      const Bits<W> key = keys[i];
      const u64 at = probe(slots, shift, unused, key);
      *next = (u32)at;
      next += slots[at].key == unused;
      slots[at].key = key;
      update(i, slots[at].value);
    }
    size_ = next - order_.data();
  }

  Value* find(Bits<W> key) {
    Slot& slot = slots_[probe(slots_.data(), shift_, unused_, key)];
    return slot.key == key ? &slot.value : nullptr;
  }

  void clear() {
    const i64 used = size_;
    for (; size_ > 0; --size_) (*this)[size_ - 1] = {unused_, Value{}};
    if (slots_.size() > cached_slots && 64 * used < (i64)slots_.size()) resize(cached_slots);
  }

 private:
  static constexpr size_t first_slots = 1 << 10, cached_slots = 1 << 15;

  static GPUCI_INLINE u64 probe(const Slot* slots, int shift, Bits<W> unused, Bits<W> key) {
    u64 at = key.hash() >> shift;
    while (__builtin_expect(is_other(slots[at].key, unused, key), 0))
      at = (at + 1) & ~0ull >> shift;
    return at;
  }

  static GPUCI_INLINE bool is_other(const Bits<W>& held, Bits<W> unused, Bits<W> key) {
    // A minimum keeps the compiler from making two branches, of which neither is predictable.
    if constexpr (W == 1)
      return std::min(held.word[0] ^ key.word[0], held.word[0] ^ unused.word[0]);
    return !(held == key || held == unused);
  }

  void resize(size_t count) {
    std::vector<Slot> old(count, {unused_, Value{}});
    old.swap(slots_);
    shift_ = 64 - highest_bit(count);
    order_.resize(count / 4 + 1);
    for (i64 i = 0; i < size_; ++i) {
      const Slot& slot = old[order_[i]];
      order_[i] = (u32)probe(slots_.data(), shift_, unused_, slot.key);
      slots_[order_[i]] = slot;
    }
  }

  Bits<W> unused_{};
  std::vector<Slot> slots_;
  std::vector<u32> order_;
  i64 size_ = 0;
  int shift_ = 0;
};

}  // namespace gpuci

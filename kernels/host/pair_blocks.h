// PairBlocks sorts orbital pairs into blocks of one abelian symmetry. An integral (pq|rs) is zero
// unless its two pairs are in the same block, so tables stored by block are small enough to stay in
// cache.
#pragma once
#include <map>

#include "ragged.h"

namespace gpuci {

struct PairBlocks {
  // `labels` has the symmetry label of each pair: the XOR of its orbitals' conserved parities.
  explicit PairBlocks(const std::vector<u64>& labels) : place(labels.size()) {
    std::map<u64, i32> numbers;
    for (u64 label : labels) numbers.emplace(label, (i32)numbers.size());
    members = group_by((i64)numbers.size(), (i64)labels.size(),
                       [&](i64 pair) { return numbers[labels[pair]]; },
                       [](i64 pair) { return (i32)pair; });
    for (i64 block = 0; block < members.size(); ++block) {
      const i64 size = members[block].size();
      for (i32 i = 0; i < size; ++i) place[members[block][i]] = i;
      entries += size * size;
      largest = size > largest ? size : largest;
    }
  }

  Ragged<i32> members;
  std::vector<i32> place;  // This is the position of each pair within its block.
  i64 entries = 0, largest = 0;
};

}  // namespace gpuci

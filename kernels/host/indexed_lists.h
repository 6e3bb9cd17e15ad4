// Python holds a ListIndex through this class, which keeps the lists' arrays alive.
#pragma once
#include <optional>

#include "bindings.h"
#include "list_index.h"

namespace gpuci {

class IndexedLists {
 public:
  // `pattern` has the attributes of a Tables that a Pattern names.
  IndexedLists(nb::handle pattern, nb::handle bra, nb::handle ket, double scan_factor)
      : bra_(bra), ket_(ket) {
    const auto pair = array_of(pattern, "pair");
    const auto coupled = array_of(pattern, "coupled_pairs");
    const auto parities = array_of(pattern, "parities");
    const auto hops = array_of(pattern, "hops");
    const int norb = (int)pair.shape(0), pairs = (int)coupled.shape(1);
    const Pattern view{norb,
                       pairs,
                       elements<i32>(pair, (i64)norb * norb),
                       elements<bool>(coupled, 2 * pairs),
                       elements<u64>(parities, norb),
                       nb::cast<int>(pattern.attr("same_spin_level")),
                       elements<bool>(hops, (i64)norb * norb)};
    Job job;
    index_.emplace(job, view, bra_.view(), ket_.view(), scan_factor);
  }

  const ListIndex& index() const { return *index_; }

 private:
  ListArrays bra_, ket_;
  std::optional<ListIndex> index_;
};

}  // namespace gpuci

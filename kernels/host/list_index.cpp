#include "list_index.h"

#include <algorithm>

namespace gpuci {
namespace {

constexpr i64 check_mask = (1 << 16) - 1;  // Serial loops look for Ctrl-C this often.

int electrons(const DeterminantList& list, int spin) {
  return list.size ? electron_count(String<0>(spin ? list.beta : list.alpha, 0, list.words)) : 0;
}

std::vector<u64> symmetry_tags(Job& job, const Pattern& pattern, const DeterminantList& list) {
  std::vector<u64> tags(list.size);
  const u64* parities = pattern.parities;
  if (std::all_of(parities, parities + pattern.norb, [](u64 label) { return !label; })) return tags;
  const int octets = (pattern.norb + 7) / 8;
  std::vector<u64> by_octet(256 * octets);
  for (int p = 0; p < pattern.norb; ++p)
    for (int value = 0; value < 256; ++value)
      if (value >> p % 8 & 1) by_octet[p / 8 * 256 + value] ^= parities[p];
  job.run_ranges(list.size, 1 << 15, [&](i64 begin, i64 end) {
    for (i64 row = begin; row < end; ++row)
      for (int octet = 0; octet < octets; ++octet) {
        const i64 word = row * list.words + octet / 8;
        const u64 unpaired = list.alpha[word] ^ list.beta[word];
        tags[row] ^= by_octet[octet * 256 + (unpaired >> octet % 8 * 8 & 255)];
      }
  });
  return tags;
}

std::vector<i32> number_strings(Job& job, StringSet& set, const u64* strings,
                                const std::vector<u64>& tags) {
  std::vector<i32> ids(tags.size());
  for (i64 row = 0; row < (i64)ids.size(); ++row) {
    if (!(row & check_mask)) job.check();
    ids[row] = set.insert(strings + row * set.words(), tags[row]);
  }
  return ids;
}

Ragged<i32> group_rows(const SpinIndex& index, const std::vector<i32>& ids) {
  return group_by(
      index.strings.size(), (i64)ids.size(), [&](i64 row) { return ids[row]; },
      [](i64 row) { return (i32)row; });
}

void group_kets(SpinIndex& index, const u64* other_strings) {
  const int words = index.strings.words();
  index.kets = group_rows(index, index.ket_ids);
  index.partners.resize(index.ket_ids.size() * words + scan_padding);
  u64* next = index.partners.data();
  for (i32 column : index.kets.items)
    for (int w = 0; w < words; ++w) *next++ = other_strings[(i64)column * words + w];
}

// Builds the single-excitation list of each string. It keeps only the excitations that reach a
// string marked in `is_target`, through an orbital pair marked in `coupled`.
Ragged<Link> find_links(Job& job, const StringSet& strings, const Pattern& pattern,
                        const bool* coupled, const std::vector<bool>& is_target) {
  // Two strings differ by a single excitation if they have the same parent, the (N-1)-electron
  // string that is left when one electron is removed. The children of one parent are a family.
  struct Child {
    i32 string, orbital, parity;
  };
  StringSet parents(strings.words());
  std::vector<i32> parent_ids;
  std::vector<Child> children;
  std::vector<u64> parent(strings.words());
  for (i32 id = 0; id < strings.size(); ++id) {
    if (!(id & 1023)) job.check();
    int below = 0;
    for_each_occupied(strings[id], [&](int p) {
      std::copy_n(strings.data(id), parent.size(), parent.begin());
      parent[p / 64] ^= 1ull << p % 64;
      parent_ids.push_back(parents.insert(parent.data(), strings.tag(id)));
      children.push_back({id, p, below++ & 1});
    });
  }
  const Ragged<Child> families = group_by(
      parents.size(), (i64)children.size(), [&](i64 i) { return parent_ids[i]; },
      [&](i64 i) { return children[i]; });

  Ragged<Link> links;
  if (std::all_of(coupled, coupled + pattern.pairs, [](bool used) { return used; })) {
    i64 most = 0;
    for (i64 f = 0; f < families.size(); ++f) most += families[f].size() * (families[f].size() - 1);
    links.items.reserve(most);
  }
  size_t next = 0;
  for (i32 id = 0; id < strings.size(); ++id) {
    if (!(id & 1023)) job.check();
    for (; next < children.size() && children[next].string == id; ++next) {
      const Child own = children[next];
      for (const Child& sibling : families[parent_ids[next]]) {
        const int pair = pattern.pair_index[own.orbital * pattern.norb + sibling.orbital];
        if (sibling.string != id && is_target[sibling.string] && coupled[pair])
          links.items.push_back(make_link(sibling.string, pair, own.parity ^ sibling.parity));
      }
    }
    links.close_list();
  }
  return links;
}

}  // namespace

ListIndex::ListIndex(Job& job, const Pattern& pattern, DeterminantList bra, DeterminantList ket,
                     double scan_factor)
    : bra(bra),
      ket(ket),
      same_lists(bra.alpha == ket.alpha && bra.beta == ket.beta && bra.size == ket.size),
      pairs(pattern.pairs),
      same_spin_level(pattern.same_spin_level),
      parities(pattern.parities, pattern.parities + pattern.norb),
      spins{SpinIndex(ket.words), SpinIndex(ket.words)} {
  const std::vector<u64> ket_tags = symmetry_tags(job, pattern, ket);
  const std::vector<u64> bra_tags =
      same_lists ? std::vector<u64>() : symmetry_tags(job, pattern, bra);

  job.run(2, [&](i64 spin) {
    SpinIndex& own = spins[spin];
    own.ket_ids = number_strings(job, own.strings, spin ? ket.beta : ket.alpha, ket_tags);
    std::vector<bool> in_ket(own.strings.size(), true);
    own.bra_ids = same_lists
                      ? own.ket_ids
                      : number_strings(job, own.strings, spin ? bra.beta : bra.alpha, bra_tags);
    in_ket.resize(own.strings.size(), false);
    group_kets(own, spin ? ket.alpha : ket.beta);

    const i64 others = electrons(ket, !spin);
    if (others) {
      const bool* coupled = pattern.coupled_pairs + spin * pattern.pairs;
      own.links = find_links(job, own.strings, pattern, coupled, in_ket);
    } else {
      own.links.start.assign(own.strings.size() + 1, 0);
    }
    // Cliques would save nothing if all the electrons of a partner string can move at once.
    const i64 ways = same_spin_level < 2 ? others : others * (others - 1) / 2;
    own.scan_limit = others <= same_spin_level ? ket.size : i64(scan_factor * double(ways));
  });

  SpinIndex& alpha = spins[0];
  alpha.partner_ids.resize(ket.size + scan_padding);
  for (i64 i = 0; i < ket.size; ++i) alpha.partner_ids[i] = spins[1].ket_ids[alpha.kets.items[i]];
  row_order = same_lists ? alpha.kets.items : group_rows(alpha, alpha.bra_ids).items;
  for (int spin : {0, 1}) spins[spin].cliques = find_cliques(job, *this, pattern, spin);
}

HalfOrder::HalfOrder(const ListIndex& index) {
  const i64 size = index.ket.size;
  for (int spin : {0, 1}) {
    const std::vector<i32>& items = index.spins[spin].kets.items;
    places[spin].resize(size), columns[spin].resize(size);
    for (i64 i = 0; i < size; ++i) places[spin][items[i]] = (i32)i;
    for (i64 i = 0; i < size; ++i) columns[spin][i] = places[0][items[i]];
  }
}

}  // namespace gpuci

// The cliques of list_index.h are found by sorting the hashes of what their members share. A hash
// collision is harmless: it only adds a candidate, which its excitation level then rejects.
#include <algorithm>

#include "list_index.h"

namespace gpuci {
namespace {

// A key packs a 32-bit hash, a bit that is set for bras, and a ket's position or a bra's row.
constexpr u64 bra_flag = 1ull << 31;
constexpr i64 keys_per_round = 1 << 21;
constexpr i64 most_rounds = 32;

struct Round {
  Ragged<i32> members, rows;
};

void sort_by_hash(Job& job, std::vector<u64>& keys) {
  for (int shift : {32, 43, 54}) {
    job.check();
    keys = group_by(
               2048, (i64)keys.size(), [&](i64 i) { return keys[i] >> shift & 2047; },
               [&](i64 i) { return keys[i]; })
               .items;
  }
}

// This holds, for each orbital, the hashes that tell apart the cliques of one (N-1)-electron
// string: one for each of its bonds on a lattice, and otherwise a single zero.
Ragged<u64> bond_hashes(const Pattern& pattern) {
  constexpr int most_bonds = 8;  // With more for each orbital, there would be too many cliques.
  const int norb = pattern.norb;
  const bool is_lattice = std::count(pattern.hops, pattern.hops + norb * norb, true) <=
                          std::min(most_bonds, norb / 2) * norb;
  Ragged<u64> bonds;
  for (int p = 0; p < norb; ++p) {
    for (int q = 0; q < norb && is_lattice; ++q)
      if (pattern.hops[p * norb + q])
        bonds.items.push_back(mix_bits((u64)std::max(p, q) << 32 | std::min(p, q)));
    if (!is_lattice) bonds.items.push_back(0);
    bonds.close_list();
  }
  return bonds;
}

// To bound the memory, the hashes are divided into `rounds` equal ranges. A KeyMaker makes the keys
// of one round, which is one such range.
class KeyMaker {
 public:
  KeyMaker(Job& job, const ListIndex& index, const Ragged<u64>& bonds, u64 round, u64 rounds)
      : job_(job), index_(index), bonds_(bonds), round_(round), rounds_(rounds) {}

  void add(i32 group, String<0> string, u64 owner) {
    if (!(++added_ & 1023)) job_.check();
    const auto add_key = [&](u64 hash) {
      if ((u32)hash * rounds_ >> 32 == round_) keys.push_back(hash >> 32 << 32 | owner);
    };
    hashes_.clear();
    u64 whole = mix_bits(~(u64)group);
    for_each_occupied(string, [&](int p) { whole ^= hashes_.emplace_back(mix_bits(p + 1)); });
    if (index_.same_spin_level > 1) {
      for (size_t i = 1; i < hashes_.size(); ++i)
        for (size_t j = 0; j < i; ++j) add_key(whole ^ hashes_[i] ^ hashes_[j]);
      return;
    }
    if (!index_.same_lists) add_key(whole);  // An equal ket must be found even with no bonds.
    for_each_occupied(string, [&](int p) {
      for (const u64 bond : bonds_[p]) add_key(whole ^ mix_bits(p + 1) ^ bond);
    });
  }

  std::vector<u64> keys;

 private:
  Job& job_;
  const ListIndex& index_;
  const Ragged<u64>& bonds_;
  u64 round_, rounds_, added_ = 0;
  std::vector<u64> hashes_;
};

Round collect(const std::vector<u64>& keys, const ListIndex& index, const SpinIndex& own) {
  Round found;
  for (size_t begin = 0, end = 0; begin < keys.size(); begin = end) {
    size_t kets_end = begin;  // The sort is stable, and kets were added first.
    for (; end < keys.size() && keys[end] >> 32 == keys[begin] >> 32; ++end)
      kets_end += !(keys[end] & bra_flag);
    if (index.same_lists ? end - begin < 2 : kets_end == begin || kets_end == end) continue;
    for (size_t i = begin; i < end; ++i) {
      const i32 owner = i32(keys[i] & (bra_flag - 1));
      (i < kets_end ? found.members : found.rows).items.push_back(owner);
      if (index.same_lists) found.rows.items.push_back(own.kets.items[owner]);
    }
    found.members.close_list();
    found.rows.close_list();
  }
  return found;
}

Cliques merge(Job& job, std::vector<Round>& rounds, i64 row_count) {
  Cliques cliques;
  std::vector<i64>& row_start = cliques.of_row.start;
  row_start.assign(row_count + 1, 0);
  size_t members = 0;
  for (const Round& round : rounds) {
    job.check();
    for (i32 row : round.rows.items) ++row_start[row];
    members += round.members.items.size();
  }
  for (i64 row = 0; row < row_count; ++row) row_start[row + 1] += row_start[row];
  cliques.of_row.items.resize(row_start.back());
  cliques.members.items.reserve(members);
  for (Round& round : rounds) {
    job.check();
    if (cliques.members.size() + round.members.size() >= (i64)bra_flag) throw std::bad_alloc();
    for (i64 clique = 0; clique < round.members.size(); ++clique) {
      for (i32 row : round.rows[clique])
        cliques.of_row.items[--row_start[row]] = (i32)cliques.members.size();
      const Span<i32> found = round.members[clique];
      cliques.members.items.insert(cliques.members.items.end(), found.begin(), found.end());
      cliques.members.close_list();
    }
    round = Round();
  }
  return cliques;
}

}  // namespace

Cliques find_cliques(Job& job, const ListIndex& index, const Pattern& pattern, int spin) {
  const SpinIndex& own = index.spins[spin];
  const int words = index.ket.words;
  const auto is_large = [&](i32 group) { return own.kets[group].size() > own.scan_limit; };
  i64 members = 0;
  for (i32 group = 0; group < own.strings.size(); ++group)
    if (is_large(group)) members += own.kets[group].size();
  if (!members) return {};

  const i64 electrons = electron_count(String<0>(own.partners.data(), 0, words));
  const Ragged<u64> bonds = bond_hashes(pattern);
  const i64 keys = index.same_spin_level > 1
                       ? members * electrons * (electrons - 1) / 2
                       : members * electrons * bonds.start.back() / pattern.norb;
  std::vector<Round> rounds(std::clamp<i64>(keys / keys_per_round, 2, most_rounds));
  job.run((i64)rounds.size(), [&](i64 round) {
    KeyMaker maker(job, index, bonds, round, rounds.size());
    for (i32 group = 0; group < own.strings.size(); ++group)
      for (i64 i = own.kets.start[group]; is_large(group) && i < own.kets.start[group + 1]; ++i)
        maker.add(group, {own.partners.data(), i, words}, i);
    const u64* bra_partners = spin ? index.bra.alpha : index.bra.beta;
    for (i64 row = 0; !index.same_lists && row < index.bra.size; ++row)
      if (is_large(own.bra_ids[row]))
        maker.add(own.bra_ids[row], {bra_partners, row, words}, bra_flag | row);
    sort_by_hash(job, maker.keys);
    rounds[round] = collect(maker.keys, index, own);
  });
  return merge(job, rounds, index.bra.size);
}

}  // namespace gpuci

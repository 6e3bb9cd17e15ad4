// The cliques of list_index.h are found by sorting the hashes of (N-2)-electron strings. A hash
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

// To bound the memory, the hashes are divided into `rounds` equal ranges. A KeyMaker makes the keys
// of one round, which is one such range.
class KeyMaker {
 public:
  KeyMaker(Job& job, u64 round, u64 rounds) : job_(job), round_(round), rounds_(rounds) {}

  void add(i32 group, String<0> string, u64 owner) {
    if (!(++added_ & 1023)) job_.check();
    hashes_.clear();
    u64 whole = mix_bits(~(u64)group);
    for_each_occupied(string, [&](int p) { whole ^= hashes_.emplace_back(mix_bits(p + 1)); });
    for (size_t i = 1; i < hashes_.size(); ++i)
      for (size_t j = 0; j < i; ++j) {
        const u64 hash = whole ^ hashes_[i] ^ hashes_[j];
        if ((u32)hash * rounds_ >> 32 == round_) keys.push_back(hash >> 32 << 32 | owner);
      }
  }

  std::vector<u64> keys;

 private:
  Job& job_;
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

Cliques find_cliques(Job& job, const ListIndex& index, int spin) {
  const SpinIndex& own = index.spins[spin];
  const int words = index.ket.words;
  const auto is_large = [&](i32 group) { return own.kets[group].size() > own.scan_limit; };
  i64 members = 0;
  for (i32 group = 0; group < own.strings.size(); ++group)
    if (is_large(group)) members += own.kets[group].size();
  if (!members) return {};

  const i64 electrons = electron_count(String<0>(own.partners.data(), 0, words));
  const i64 keys = members * electrons * (electrons - 1) / 2;
  std::vector<Round> rounds(std::clamp<i64>(keys / keys_per_round, 2, most_rounds));
  job.run((i64)rounds.size(), [&](i64 round) {
    KeyMaker maker(job, round, rounds.size());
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

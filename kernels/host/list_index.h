// What a sparse traversal of <bra|O|ket> needs to know about the two lists.
#pragma once
#include "links.h"
#include "parallel.h"
#include "ragged.h"
#include "string_set.h"

namespace gpuci {

// Which excitations the operator can make, from gpuci.tables.Tables.
struct Pattern {
  int norb, pairs;
  const i32* pair_index;
  const bool* coupled_pairs;  // [spin][pair]
  const u64* parities;        // [orbital]
  int same_spin_level;
};

// Shortcuts through the largest groups, in which a scan would take quadratic time. A clique is
// the members of a group that contain one string with two electrons fewer.
struct Cliques {
  Ragged<i32> members;  // Positions in SpinIndex::kets.items.
  Ragged<i32> of_row;
};

// The lists as seen from the strings of one spin. A string is tagged with its determinant's
// conserved parities, so determinants of different symmetry never meet.
struct SpinIndex {
  explicit SpinIndex(int words) : strings(words) {}

  StringSet strings;
  std::vector<i32> ket_ids, bra_ids;  // The string of each determinant.
  Ragged<Link> links;                 // Single excitations from each string.
  Ragged<i32> kets;                   // The group of each string: its kets, ascending.
  std::vector<u64> partners;          // The other spin's string of each of kets.items.
  std::vector<i32> partner_ids;       // Its number in the other spin's index (alpha only).
  i64 scan_limit = 0;                 // Larger groups have cliques.
  Cliques cliques;
};

struct ListIndex {
  // Groups of more than `scan_factor` members for each pair of electrons get cliques.
  ListIndex(Job& job, const Pattern& pattern, DeterminantList bra, DeterminantList ket,
            double scan_factor);

  DeterminantList bra, ket;
  bool same_lists;
  int pairs, same_spin_level;
  std::vector<u64> parities;
  SpinIndex spins[2];
  std::vector<i32> row_order;  // Rows with the same alpha string are adjacent.
};

// Scans may read this many words past the end of SpinIndex::partners.
constexpr int scan_padding = 16;

Cliques find_cliques(Job& job, const ListIndex& index, int spin);

}  // namespace gpuci

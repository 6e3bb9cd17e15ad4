// These kernels build the cliques of neighbours.cuh. Every parent is hashed, the hashes are sorted,
// and the determinants with equal parents are stored together.
#include "neighbours.cuh"

namespace gpuci {

__global__ void list_occupied(DeterminantList dets, int electrons, u16* occupied) {
  const i64 row = thread_number();
  if (row >= dets.size) return;
  const Determinant<0> det = dets.at<0>(row);
  u16* next = occupied + row * electrons;
  for_each_occupied(det.alpha, [&](int p) { *next++ = (u16)p; });
  for_each_occupied(det.beta, [&](int p) { *next++ = (u16)(p | beta_flag); });
}

// A parent's hash is the XOR of these codes over its electrons (the SplitMix64 generator).
GPUCI_INLINE u64 orbital_code(u32 spin_orbital, u32 seed) {
  u64 x = (((u64)seed << 16 | spin_orbital) + 1) * 0x9e3779b97f4a7c15ull;
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9ull;
  x = (x ^ x >> 27) * 0x94d049bb133111ebull;
  return x ^ x >> 31;
}

GPUCI_INLINE u64 removed_code(u32 removed, u32 seed) {
  const u32 p = low_half(removed), r = high_half(removed);
  return orbital_code(p, seed) ^ (p == r ? 0 : orbital_code(r, seed));
}

// To bound memory, parents are sorted in `parts` passes. Their hash with seed 0 picks the pass.
struct Pass {
  u32 part;
  u32 parts;
  u32 seed;
};

// Each warp handles one determinant. Without `ends`, it counts the parents that belong to this
// pass. When `ends` is the running sum of those counts, it writes each parent's key, which is its
// hash, and its source, which is determinant << 32 | way.
__global__ void list_parents(Removals removals, i64 size, const u64* parities, Pass pass,
                             i64* counts, GPUCI_NULLABLE const i64* ends, GPUCI_NULLABLE u64* keys,
                             GPUCI_NULLABLE u64* sources) {
  const i64 det = warp_number();
  if (det >= size) return;
  u64 sorter = 0, key = 0;
  for (int k = lane(); k < removals.electrons; k += warp_size) {
    const u32 p = removals.occupied[det * removals.electrons + k];
    sorter ^= orbital_code(p, 0);
    // The key includes the symmetry of the determinant, so that a clique has only one symmetry.
    key ^= orbital_code(p, pass.seed) ^ parities[orbital_of(p)];
  }
  sorter = warp_xor(sorter), key = warp_xor(key);

  i64 next = ends ? ends[det] - counts[det] : 0;
  for (int first = 0; first < removals.way_count; first += warp_size) {
    const int way = first + lane();
    const bool inside = way < removals.way_count;
    const u32 removed = inside ? link_index(removals.removed(det, way)) : 0;
    const bool wanted =
        inside && __umul64hi(sorter ^ removed_code(removed, 0), pass.parts) == pass.part;
    const i64 place = claim_place(wanted, next);
    if (wanted && ends) {
      keys[place] = key ^ removed_code(removed, pass.seed);
      sources[place] = (u64)det << 32 | way;
    }
  }
  if (!ends && lane() == 0) counts[det] = next;
}

// These are the parents of one pass, which `order` sorts by key. The kets are numbered first, and
// the bras from `first_bra` on.
struct SortedParents {
  const u64* keys;
  const u64* sources;
  const i64* order;
  i64 size;
  DeterminantList ket;
  DeterminantList bra;
  i64 first_bra;

  GPUCI_INLINE i64 determinant(i64 i) const { return (i64)(sources[order[i]] >> 32); }
  GPUCI_INLINE int way(i64 i) const { return (int)(u32)sources[order[i]]; }
  GPUCI_INLINE bool repeats(i64 i) const {
    return i > 0 && i < size && keys[order[i]] == keys[order[i - 1]];
  }
};

// This gives the strings of one of the sorted parents, to tell equal parents from hash collisions.
struct Parent {
  Determinant<0> child;
  u32 removed;

  GPUCI_INLINE Parent(const Removals& removals, const SortedParents& parents, i64 i)
      : Parent(removals, parents, parents.determinant(i), parents.way(i)) {}
  GPUCI_INLINE Parent(const Removals& removals, const SortedParents& parents, i64 det, int way)
      : child(det < parents.ket.size ? parents.ket.at<0>(det)
                                     : parents.bra.at<0>(det - parents.first_bra)),
        removed(link_index(removals.removed(det, way))) {}

  GPUCI_INLINE u64 word(int spin, int w) const {
    const auto bit = [&](u32 p) { return (u64)(p / 64 == spin * beta_flag / 64 + w) << p % 64; };
    return (spin ? child.beta : child.alpha)[w] &
           ~(bit(low_half(removed)) | bit(high_half(removed)));
  }
};

// Each sorted parent gets a mark, which is zero if no other determinant has that parent. A sum of
// marks counts the cliques in its high 32 bits, and their members in its low 32 bits.
constexpr i64 opens_clique = 1ll << 32, is_member = 1;

// This bit is set in the source of a parent that another determinant has too.
constexpr u64 is_shared = 1u << 31;

// Writes the marks, and sets `collided` if two different parents have one key; the pass is then
// redone with a new seed. The sources are copied in sorted order, so that file_cliques reads them
// in sequence.
__global__ void mark_cliques(Removals removals, SortedParents parents, i64* marks, u64* sources,
                             i32* collided) {
  const i64 i = thread_number();
  if (i >= parents.size) return;
  const bool follows = parents.repeats(i), shared = follows || parents.repeats(i + 1);
  if (!shared) {
    marks[i] = sources[i] = 0;
    return;
  }
  marks[i] = (follows ? 0 : opens_clique) + (parents.determinant(i) < parents.ket.size) * is_member;
  sources[i] = parents.sources[parents.order[i]] | is_shared;
  if (!follows) return;
  const Parent own(removals, parents, i), other(removals, parents, i - 1);
  u64 differ = 0;
  for (int w = 0; w < parents.ket.words; ++w)
    differ |= (own.word(0, w) ^ other.word(0, w)) | (own.word(1, w) ^ other.word(1, w));
  if (differ) atomicOr(collided, 1);
}

// Stores the cliques of one pass. `totals` is the running sum of the marks. `members` and `starts`
// belong to this pass, and follow `first_member` members and `first_clique` cliques of earlier
// passes. `cliques` must start as all `no_clique`.
__global__ void file_cliques(Removals removals, const u64* sources, const i64* totals, i64 size,
                             i64 first_bra, i64 first_member, i32 first_clique, u64* members,
                             i64* starts, i32* cliques) {
  const i64 i = thread_number();
  if (i >= size || !(sources[i] & is_shared)) return;
  const i64 det = (i64)(sources[i] >> 32), before = i ? totals[i - 1] : 0;
  const i64 mark = totals[i] - before, member = before % opens_clique;
  const int way = (int)(sources[i] % is_shared), clique = (int)(totals[i] / opens_clique) - 1;
  if (mark & opens_clique) starts[clique] = first_member + member;
  if (mark & is_member) members[member] = removals.removed(det, way) + det;
  if (det >= first_bra)
    cliques[(det - first_bra) * removals.way_count + way] = first_clique + clique;
}

}  // namespace gpuci

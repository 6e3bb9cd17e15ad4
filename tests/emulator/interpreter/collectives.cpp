// Instructions in which lanes read each other. The scheduler has gathered the members, r[5].
#include "warp.h"

namespace {

enum Shuffle { UP, DOWN, BUTTERFLY, INDEX };

// r[4] receives whether the source lane was in range.
template <Shuffle mode>
void shuffle(Warp& w, const Instr& i) {
  u64 values[32];
  memcpy(values, w[i.r[1]], sizeof values);
  FOR_LANES (l, w.mask) {
    const int lane = l, b = w[i.r[2]][l] & 31, c = w[i.r[3]][l], segment = c >> 8 & 31;
    const int bound = (lane & segment) | (c & 31 & ~segment);
    int source = mode == UP          ? lane - b
                 : mode == DOWN      ? lane + b
                 : mode == BUTTERFLY ? lane ^ b
                                     : (lane & segment) | (b & ~segment);
    const bool in_range = mode == UP ? source >= bound : source <= bound;
    if (!in_range) source = lane;
    const bool present = (w.mask & w[i.r[5]][l]) >> source & 1;
    w[i.r[0]][l] = present ? values[source] : ~0ull;
    w[i.r[4]][l] = in_range;
  }
}

#define VOTE(key, ...)                                      \
  HANDLER("vote." key, [](Warp& w, const Instr& i) {        \
    u32 votes = 0;                                          \
    FOR_LANES (l, w.mask) votes |= (w[i.r[1]][l] & 1) << l; \
    FOR_LANES (l, w.mask) {                                 \
      const u32 members = w.mask & w[i.r[5]][l];            \
      const u32 yes = votes & members;                      \
      w[i.r[0]][l] = __VA_ARGS__;                           \
    }                                                       \
  })

template <class T, bool all>
void match(Warp& w, const Instr& i) {
  u64 values[32];
  memcpy(values, w[i.r[1]], sizeof values);
  FOR_LANES (l, w.mask) {
    const u32 members = w.mask & w[i.r[5]][l];
    u32 same = 0;
    FOR_LANES (k, members) same |= u32(T(values[k]) == T(values[l])) << k;
    w[i.r[0]][l] = all && same != members ? 0 : same;
    w[i.r[4]][l] = same == members;
  }
}

}  // namespace

Handler find_collective(const char* name) {
  HANDLER("shfl.up", shuffle<UP>);
  HANDLER("shfl.down", shuffle<DOWN>);
  HANDLER("shfl.bfly", shuffle<BUTTERFLY>);
  HANDLER("shfl.idx", shuffle<INDEX>);
  VOTE("ballot", yes);
  VOTE("any", yes != 0);
  VOTE("all", yes == members);
  VOTE("uni", yes == members || yes == 0);
  HANDLER("match.any.u32", match<u32, false>);
  HANDLER("match.any.u64", match<u64, false>);
  HANDLER("match.all.u32", match<u32, true>);
  HANDLER("match.all.u64", match<u64, true>);
  HANDLER("activemask", [](Warp& w, const Instr& i) {
    FOR_LANES (l, w.mask) w[i.r[0]][l] = w.mask;
  });
  return nullptr;
}

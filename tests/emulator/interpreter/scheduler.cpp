// Runs a grid: block after block, and each warp as far as the next barrier.
//
// Lanes that diverge form groups, and the group earliest in the code goes first. flow.py lays the
// code out so that this rejoins them as soon as their paths meet.
#include <cfenv>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>

#include "warp.h"

namespace {

// The first registers, in the order of lower.SPECIAL_REGISTERS.
enum Special {
  TID = 0,
  CTAID = 3,
  NTID = 6,
  NCTAID = 9,
  LANEID = 12,
  WARPID,
  LANEMASK,
  DYNAMIC = 19
};
enum State { READY, AT_COLLECTIVE, AT_BARRIER };
enum Reduction { NONE, POPC, AND, OR };

struct Group {
  s32 pc;
  u32 mask;
  State state;
};

struct Context : Warp {
  Group groups[32];
  int count;
  u32 alive;

  void add(s32 pc, u32 lanes, State state = READY) { groups[count++] = {pc, lanes, state}; }

  // Removes the groups at pc, and returns their lanes.
  u32 take(s32 pc, State state) {
    u32 lanes = 0;
    for (int k = count; k--;)
      if (groups[k].pc == pc && groups[k].state == state)
        lanes |= groups[k].mask, groups[k] = groups[--count];
    return lanes;
  }

  s32 earliest() const {
    s32 pc = INT32_MAX;
    for (int k = 0; k < count; ++k)
      if (groups[k].state == READY && groups[k].pc < pc) pc = groups[k].pc;
    return pc;
  }
};

// Grows and is kept, because touching fresh pages costs more than most launches.
struct Scratch {
  void* data = nullptr;
  u64 size = 0;

  void* reserve(u64 bytes) {
    if (bytes > size) {
      free(data);
      size = (2 * bytes + 63) / 64 * 64;
      data = aligned_alloc(64, size);
    }
    return data;
  }
} registers, windows, shared, local;

u32 true_lanes(const u64* predicate) {
  u32 lanes = 0;
  for (u32 l = 0; l < 32; ++l) lanes |= (u32(predicate[l]) & 1) << l;
  return lanes;
}

void fill(u64* reg, u64 value) {
  for (int l = 0; l < 32; ++l) reg[l] = value;
}

// The live lanes that a collective names.
u32 members(const Context& w, const Instr& i, u32 lanes) {
  u32 named = 0;
  FOR_LANES (l, lanes) {
    const u32 mask = w[i.r[5]][l];
    if (!(mask >> l & 1)) fail(w, l, FAILED, "lane %u is not in its own mask 0x%08x", l, mask);
    named |= mask;
  }
  return named & w.alive;
}

// Runs the lanes at pc until they wait, split, or catch up with others.
void run_group(Context& w, s32 pc, u64& budget) {
  Launch& launch = *w.launch;
  w.mask = w.take(pc, READY);
  for (const s32 others = w.earliest(); pc < others;) {
    const Instr& i = launch.code[pc];
    launch.fault_pc = pc;
    if (i.kind == COLLECTIVE) {
      w.mask |= w.take(pc, AT_COLLECTIVE);
      if (members(w, i, w.mask) & ~w.mask) return w.add(pc, w.mask, AT_COLLECTIVE);
    }
    launch.counters[pc].executions += 1;
    launch.counters[pc].lanes += __builtin_popcount(w.mask);
    ++pc;
    if (__builtin_expect(i.kind == PLAIN, 1)) {
      i.run(w, i);
      continue;
    }
    if (!--budget) fail(w, __builtin_ctz(w.mask), TIMEOUT, "endless loop");
    switch (i.kind) {
      case COLLECTIVE:
        if (i.run) i.run(w, i);
        break;
      case ROUNDED: {
        constexpr int directions[] = {FE_TOWARDZERO, FE_DOWNWARD, FE_UPWARD};
        fesetround(directions[i.mode]);
        i.run(w, i);
        fesetround(FE_TONEAREST);
        break;
      }
      case JUMP:
        pc = i.target;
        break;
      case BRANCH: {
        const u32 taken = w.mask & (true_lanes(w[i.r[0]]) ^ (i.mode ? ALL_LANES : 0));
        if (taken == w.mask)
          pc = i.target;
        else if (taken)
          return w.add(i.target, taken), w.add(pc, w.mask & ~taken);
        break;
      }
      case BARRIER:
        return w.add(pc - 1, w.mask, AT_BARRIER);
      case EXIT:
        w.alive &= ~w.mask;
        for (int k = 0; k < w.count; ++k)  // they may have been waiting for these lanes
          if (w.groups[k].state == AT_COLLECTIVE) w.groups[k].state = READY;
        return;
      default:
        fail(w, __builtin_ctz(w.mask), FAILED, "trap");
    }
  }
  w.add(pc, w.mask);
}

// __syncwarp, the collective with no handler, may be met from different places in the code.
bool release_syncwarps(Context& w) {
  const Instr* code = w.launch->code;
  const auto syncing = [&](const Group& g) { return g.state == AT_COLLECTIVE && !code[g.pc].run; };
  u32 arrived = 0;
  for (int k = 0; k < w.count; ++k)
    if (syncing(w.groups[k])) arrived |= w.groups[k].mask;
  bool released = false;
  for (int k = 0; k < w.count; ++k) {
    Group& g = w.groups[k];
    if (syncing(g) && !(members(w, code[g.pc], g.mask) & ~arrived))
      g.state = READY, ++g.pc, released = true;
  }
  return released;
}

void run_warp(Context& w, u64& budget) {
  do {
    for (s32 pc; (pc = w.earliest()) != INT32_MAX;) run_group(w, pc, budget);
  } while (release_syncwarps(w));
  for (int k = 0; k < w.count; ++k) {
    const Group& g = w.groups[k];
    if (g.state != AT_COLLECTIVE) continue;
    w.launch->fault_pc = g.pc;
    fail(w, __builtin_ctz(g.mask), FAILED, "deadlock: lanes 0x%08x never arrive",
         members(w, w.launch->code[g.pc], g.mask) & ~g.mask);
  }
}

// Lets the block through its barrier; false when every thread has exited.
bool release_barrier(Context* warps, u32 count) {
  Launch& launch = *warps->launch;
  s32 pc = -1;
  u32 waiting = 0, votes = 0;
  for (Context* w = warps; w < warps + count; ++w)
    for (const Group* g = w->groups; g < w->groups + w->count; ++g) {
      launch.fault_pc = g->pc;
      if (pc >= 0 && g->pc != pc)
        fail(*w, __builtin_ctz(g->mask), FAILED, "divergent barrier: others wait elsewhere");
      pc = g->pc;
      waiting += __builtin_popcount(g->mask);
      votes += __builtin_popcount(g->mask & true_lanes((*w)[launch.code[pc].r[1]]));
    }
  if (pc < 0) return false;
  const Instr& i = launch.code[pc];
  for (Context* w = warps; w < warps + count; ++w) {
    if (const u32 lanes = w->take(pc, AT_BARRIER)) w->add(pc + 1, lanes);
    if (i.mode != NONE)
      fill((*w)[i.r[0]], i.mode == POPC ? votes : i.mode == AND ? votes == waiting : votes > 0);
  }
  return true;
}

void set_constants(Context& w) {
  const Launch& launch = *w.launch;
  for (u64 k = 0; k < launch.constant_count; ++k)
    fill(w[launch.constants[2 * k]], launch.constants[2 * k + 1]);
  for (int axis = 0; axis < 3; ++axis) {
    fill(w[NTID + axis], launch.block[axis]);
    fill(w[NCTAID + axis], launch.grid[axis]);
  }
  fill(w[DYNAMIC], launch.dynamic_shared_bytes);
  for (u32 l = 0; l < 32; ++l) {
    const u32 own = 1u << l, below = own - 1;
    const u32 masks[] = {own, below, below | own, ~(below | own), ~below};
    w[LANEID][l] = l;
    for (int k = 0; k < 5; ++k) w[LANEMASK + k][l] = masks[k];
  }
}

void start_warp(Context& w, u64 block, u32 threads) {
  const u32 *grid = w.launch->grid, *shape = w.launch->block;
  fill(w[CTAID], block % grid[0]);
  fill(w[CTAID + 1], block / grid[0] % grid[1]);
  fill(w[CTAID + 2], block / grid[0] / grid[1]);
  fill(w[WARPID], w.first_thread / 32);
  u32 x = w.first_thread % shape[0], y = w.first_thread / shape[0] % shape[1];
  u32 z = w.first_thread / shape[0] / shape[1];
  for (int l = 0; l < 32; ++l) {
    w[TID][l] = x, w[TID + 1][l] = y, w[TID + 2][l] = z;
    if (++x == shape[0] && (x = 0, ++y == shape[1])) y = 0, ++z;
  }
  const u32 remaining = threads - w.first_thread;
  w.alive = remaining >= 32 ? ALL_LANES : (1u << remaining) - 1;
  w.count = 0;
  w.add(0, w.alive);
}

void run_grid(Launch& launch) {
  const u32 threads = launch.block[0] * launch.block[1] * launch.block[2];
  const u32 count = (threads + 31) / 32;
  const u64 blocks = u64(launch.grid[0]) * launch.grid[1] * launch.grid[2];
  auto* cache = (Window*)windows.reserve(launch.instructions * sizeof(Window));
  bool has_barrier = false;
  for (u64 pc = 0; pc < launch.instructions; ++pc) {
    has_barrier |= launch.code[pc].kind == BARRIER;
    cache[pc] = {};
  }
  // Without barriers each warp runs to its end, so all can use the same registers.
  const u64 file = 32 * launch.registers;
  auto* files = (u64*)registers.reserve(8 * file * (has_barrier ? count : 1));
  auto* block_memory = (char*)shared.reserve(launch.shared_bytes + 1);
  auto* frames = (char*)local.reserve(launch.local_bytes * threads + 1);
  Context warps[32];
  for (u32 k = 0; k < count; ++k) {
    static_cast<Warp&>(warps[k]) = {
        &launch, files + file * k * has_barrier, cache, block_memory, frames, 32 * k, 0};
    if (has_barrier || k == 0) set_constants(warps[k]);
  }
  for (u64 step = 0; step < blocks; ++step) {
    memset(block_memory, POISON, launch.shared_bytes);
    memset(frames, POISON, launch.local_bytes * threads);
    u64 budget = launch.branch_limit;
    bool first = true;
    do {
      for (u32 k = 0; k < count; ++k) {
        Context& w = warps[launch.reversed ? count - 1 - k : k];
        if (first) start_warp(w, launch.reversed ? blocks - 1 - step : step, threads);
        run_warp(w, budget);
      }
      first = false;
    } while (release_barrier(warps, count));
  }
}

}  // namespace

void fail(const Warp& w, int lane, Status status, const char* format, ...) {
  char* message = w.launch->message;
  const int used = sprintf(message, "block (%lu, %lu, %lu), thread %u: ", w[CTAID][0],
                           w[CTAID + 1][0], w[CTAID + 2][0], w.first_thread + lane);
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(message + used, sizeof w.launch->message - used, format, arguments);
  va_end(arguments);
  throw Fault{status};
}

extern "C" Handler find_handler(const char* name) {
  if (Handler handler = find_arithmetic(name)) return handler;
  if (Handler handler = find_access(name)) return handler;
  return find_collective(name);
}

// Returns a CUresult. Not reentrant.
extern "C" int run(Launch* launch) {
  try {
    run_grid(*launch);
  } catch (const Fault& fault) {
    return fault.status;
  }
  return 0;
}

// Loads, stores and atomics, each checked for bounds and alignment.
#include "warp.h"

namespace {

enum Mode { SHARED_SPACE = 1, FLOATING = 2 };

// The last range that starts at or before the address, or -1.
s64 preceding(const Ranges& ranges, u64 address) {
  u64 low = 0, high = ranges.count;
  while (low < high) {
    const u64 middle = (low + high) / 2;
    if (ranges.begin[middle] <= address)
      low = middle + 1;
    else
      high = middle;
  }
  return s64(low) - 1;
}

bool holds(const Window& window, u64 address, u64 size) {
  const u64 offset = address - window.begin;
  return offset < window.size && offset + size <= window.size;
}

Window find_window(const Warp& w, int lane, u64 address, u64 size) {
  const Launch& launch = *w.launch;
  const u64 base = address >> 60 << 60;
  const char* what = "allocation";
  Window window;
  if (base == LOCAL_BASE) {
    what = "local frame";
    window = {base, launch.local_bytes, launch.local_bytes, w.local};
  } else if (base == PARAM_BASE) {
    what = "parameter list";
    window = {base, launch.param_bytes, 0, launch.params};
  } else if (base == SHARED_BASE) {
    what = "shared array";
    const Ranges& all = launch.shared;
    if (const s64 k = preceding(all, address - base); k >= 0)
      window = {base + all.begin[k], all.end[k] - all.begin[k], 0, w.shared + all.begin[k]};
  } else if (const s64 k = preceding(launch.global, address); k >= 0) {
    const Ranges& all = launch.global;
    window = {all.begin[k], all.end[k] - all.begin[k], 0, (char*)all.begin[k], k};
  }
  if (holds(window, address, size)) return window;
  if (!window.begin || address - window.begin > window.size + (1 << 20))
    fail(w, lane, ILLEGAL_ADDRESS, "out of bounds: 0x%lx is in no live %s of this device", address,
         what);
  fail(w, lane, ILLEGAL_ADDRESS, "out of bounds: %lu bytes at offset %lu of a %lu-byte %s", size,
       address - window.begin, window.size, what);
}

// Lanes that share an address are served together, so bytes are counted once too.
void count_traffic(const Warp& w, const Instr& i, u64 size, char* const* places, u32 lanes) {
  u64 seen[32];
  int distinct = 0;
  Counter& counter = w.launch->counters[&i - w.launch->code];
  FOR_LANES (l, lanes) {
    const u64 address = u64(places[l]);
    bool new_sector = true, new_address = true;
    for (int k = 0; k < distinct; ++k) {
      new_sector &= seen[k] / 32 != address / 32;
      new_address &= seen[k] != address;
    }
    counter.sectors += new_sector;
    if (new_address) counter.bytes += size, seen[distinct++] = address;
  }
}

// Finds the host address of each active lane's access.
void locate(Warp& w, const Instr& i, u64 element, char** places) {
  Window& cached = w.windows[&i - w.launch->code];
  Window window = cached;
  const u64 size = element * i.count, *addresses = w[i.r[5]];
  u32 global_lanes = 0;
  FOR_LANES (l, w.mask) {
    u64 address = addresses[l] + i.offset;
    if (i.mode & SHARED_SPACE) address = SHARED_BASE + u32(address);
    if (__builtin_expect(!holds(window, address, size), 0)) {
      cached = window = find_window(w, l, address, size);
      if (i.mode & FLOATING && window.allocation >= 0)
        w.launch->float_widths[window.allocation] |= element;
    }
    if (address & (size - 1))
      fail(w, l, MISALIGNED, "misaligned: %lu bytes at 0x%lx", size, address);
    places[l] = window.host + (address - window.begin) + window.stride * (w.first_thread + l);
    global_lanes |= u32(window.allocation >= 0) << l;
  }
  if (w.launch->count_sectors && global_lanes) count_traffic(w, i, size, places, global_lanes);
}

template <class T>
void load(Warp& w, const Instr& i) {
  char* places[32];
  locate(w, i, sizeof(T), places);
  for (int k = 0; k < i.count; ++k) {
    u64* out = w[i.r[k]];
    FOR_LANES (l, w.mask) out[l] = ((const T*)places[l])[k];
  }
}

template <class T>
void store(Warp& w, const Instr& i) {
  char* places[32];
  locate(w, i, sizeof(T), places);
  for (int k = 0; k < i.count; ++k) {
    const u64* in = w[i.r[k]];
    FOR_LANES (l, w.mask) ((T*)places[l])[k] = T(in[l]);
  }
}

#define ATOMIC(key, T, ...)                                  \
  HANDLER("atom." key "." #T, [](Warp& w, const Instr& i) {  \
    char* places[32];                                        \
    locate(w, i, sizeof(T), places);                         \
    FOR_LANES (l, w.mask) {                                  \
      const T old = *(T*)places[l], b = as<T>(w[i.r[1]][l]); \
      [[maybe_unused]] const T c = as<T>(w[i.r[2]][l]);      \
      *(T*)places[l] = __VA_ARGS__;                          \
      w[i.r[0]][l] = bits(old);                              \
    }                                                        \
  })
#define ORDERED_ATOMICS(T)             \
  ATOMIC("add", T, u64(old) + u64(b)); \
  ATOMIC("min", T, old < b ? old : b); \
  ATOMIC("max", T, old < b ? b : old)
#define BIT_ATOMICS(T)       \
  ATOMIC("and", T, old& b);  \
  ATOMIC("or", T, old | b);  \
  ATOMIC("xor", T, old ^ b); \
  ATOMIC("exch", T, b);      \
  ATOMIC("cas", T, old == b ? c : old)
#define TRANSFERS(T)          \
  HANDLER("ld." #T, load<T>); \
  HANDLER("st." #T, store<T>)

}  // namespace

Handler find_access(const char* name) {
  TRANSFERS(u8);
  TRANSFERS(u16);
  TRANSFERS(u32);
  TRANSFERS(u64);
  HANDLER("ld.s8", load<s8>);
  HANDLER("ld.s16", load<s16>);
  HANDLER("ld.s32", load<s32>);
  ORDERED_ATOMICS(s32);
  ORDERED_ATOMICS(u32);
  ORDERED_ATOMICS(s64);
  ORDERED_ATOMICS(u64);
  BIT_ATOMICS(u32);
  BIT_ATOMICS(u64);
  ATOMIC("cas", u16, old == b ? c : old);
  ATOMIC("inc", u32, old >= b ? 0 : old + 1);
  ATOMIC("dec", u32, old == 0 || old > b ? b : old - 1);
  ATOMIC("add", f32, old + b);
  ATOMIC("add", f64, old + b);
  return nullptr;
}

// A PTX interpreter that runs 32 lanes per instruction. program.py mirrors these structs.
//
// Every register is 64 bits wide, and the bits above its PTX type are arbitrary: readers truncate.
// A predicate is bit 0.
#pragma once
#include <cstdint>
#include <cstring>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;
using f64 = double;

constexpr u32 ALL_LANES = ~0u;
constexpr int POISON = 0xff;

// Generic addresses of the memories that are not global.
constexpr u64 SHARED_BASE = 1ull << 60, LOCAL_BASE = 2ull << 60, PARAM_BASE = 3ull << 60;

enum Kind : s32 { PLAIN, ROUNDED, JUMP, BRANCH, EXIT, BARRIER, COLLECTIVE, TRAP };
enum Status : s32 { ILLEGAL_ADDRESS = 700, TIMEOUT = 702, MISALIGNED = 716, FAILED = 719 };

struct Warp;
struct Instr;
using Handler = void (*)(Warp&, const Instr&);

struct Instr {
  Handler run;
  s32 kind, target, mode, count;
  s32 r[6];  // destination first; r[5] is an address or a member mask
  s64 offset;
};

struct Counter {
  u64 executions, lanes, sectors, bytes;
};

struct Ranges {  // sorted and disjoint
  const u64 *begin, *end;
  u64 count;
};

struct Launch {
  const Instr* code;
  u64 instructions, registers;
  const u64* constants;  // (register, value) pairs
  u64 constant_count;
  u32 grid[3], block[3];
  char* params;
  u64 param_bytes, local_bytes, shared_bytes, dynamic_shared_bytes;
  Ranges global, shared;
  u8* float_widths;  // per global range: the sizes of the floating-point stores into it, ORed
  Counter* counters;
  u64 count_sectors, reversed, branch_limit;
  u64 fault_pc;
  char message[400];
};

// The stretch of memory that an instruction touched last.
struct Window {
  u64 begin = 0, size = 0, stride = 0;
  char* host = nullptr;
  s64 allocation = -1;
};

struct Warp {
  Launch* launch;
  u64* registers;
  Window* windows;
  char *shared, *local;
  u32 first_thread, mask;

  u64* operator[](s32 index) const { return registers + 32 * s64(index); }
};

struct Fault {
  Status status;
};
[[noreturn]] void fail(const Warp&, int lane, Status, const char* format, ...);

#define FOR_LANES(lane, mask) \
  for (u32 rest_ = (mask), lane; rest_ && (lane = __builtin_ctz(rest_), true); rest_ &= rest_ - 1)

template <class T>
inline T as(u64 bits) {
  return T(bits);
}
template <>
inline f32 as<f32>(u64 bits) {
  return __builtin_bit_cast(f32, u32(bits));
}
template <>
inline f64 as<f64>(u64 bits) {
  return __builtin_bit_cast(f64, bits);
}
template <class T>
inline u64 bits(T value) {
  return u64(value);
}
inline u64 bits(f32 value) { return __builtin_bit_cast(u32, value); }
inline u64 bits(f64 value) { return __builtin_bit_cast(u64, value); }

// Each returns null for a name that it does not know.
Handler find_arithmetic(const char* name);
Handler find_access(const char* name);
Handler find_collective(const char* name);

#define HANDLER(key, ...) \
  if (!strcmp(name, key)) return __VA_ARGS__

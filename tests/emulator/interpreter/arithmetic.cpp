// Instructions that only read and write their own lane's registers.
#include "warp.h"

namespace {

#define OPERANDS(T)                                                              \
  [[maybe_unused]] const T a = as<T>(pa[l]), b = as<T>(pb[l]), c = as<T>(pc[l]); \
  [[maybe_unused]] const u64 B = pb[l], C = pc[l], D = pd[l]
#define REGISTERS       \
  u64* out = w[i.r[0]]; \
  const u64 *pa = w[i.r[1]], *pb = w[i.r[2]], *pc = w[i.r[3]], *pd = w[i.r[4]]

// a, b, c are the sources as T; B, C, D are their raw bits. FAST adds a vectorised full-warp loop.
#define SLOW(key, T, ...)                    \
  HANDLER(key, [](Warp& w, const Instr& i) { \
    REGISTERS;                               \
    FOR_LANES (l, w.mask) {                  \
      OPERANDS(T);                           \
      out[l] = bits(__VA_ARGS__);            \
    }                                        \
  })
#define FAST(key, T, ...)                                 \
  HANDLER(key, [](Warp& w, const Instr& i) {              \
    REGISTERS;                                            \
    if (w.mask == ALL_LANES) {                            \
      _Pragma("GCC ivdep") for (int l = 0; l < 32; ++l) { \
        OPERANDS(T);                                      \
        out[l] = bits(__VA_ARGS__);                       \
      }                                                   \
    } else {                                              \
      FOR_LANES (l, w.mask) {                             \
        OPERANDS(T);                                      \
        out[l] = bits(__VA_ARGS__);                       \
      }                                                   \
    }                                                     \
  })

template <class T>
constexpr u32 width = 8 * sizeof(T);
template <class T>
constexpr bool is_signed = T(-1) < T(0);

u64 low_bits(u32 n) { return n >= 64 ? ~0ull : (1ull << n) - 1; }

template <class T>
T shift_right(T a, u32 n) {
  return n < width<T> ? T(a >> n) : is_signed<T> ? T(a >> (width<T> - 1)) : T(0);
}

template <class T>
T high_product(T a, T b) {
  return T((unsigned __int128)(__int128)a * (unsigned __int128)(__int128)b >> width<T>);
}

// Division by zero does not trap on a GPU.
template <class T>
T quotient(T a, T b) {
  return b == 0 ? T(-1) : is_signed<T> && b == T(-1) ? T(0 - u64(a)) : T(a / b);
}

template <class T>
u64 extract_field(T a, u32 start, u32 length) {
  if (length == 0) return 0;
  const u64 field = u64(shift_right(a, start)) & low_bits(length);
  const bool negative = is_signed<T> && length < 64 && (field >> (length - 1) & 1);
  return negative ? field | ~low_bits(length) : field;
}

u64 insert_field(u64 field, u64 base, u32 start, u32 length) {
  if (start >= 64) return base;
  const u64 mask = low_bits(length) << start;
  return (base & ~mask) | (field << start & mask);
}

template <class T>
u32 top_bit(T a, bool as_shift) {
  const u64 value = a < 0 ? ~u64(a) : u64(a);
  if (!value) return ~0u;
  const u32 position = 63 - __builtin_clzll(value);
  return as_shift ? width<T> - 1 - position : position;
}

u64 reverse_bits(u64 a) {
  u64 result = 0;
  for (int k = 0; k < 64; ++k) result |= (a >> k & 1) << (63 - k);
  return result;
}

u32 permute_bytes(u32 a, u32 b, u32 selector) {
  const u64 source = u64(b) << 32 | a;
  u32 result = 0;
  for (int k = 0; k < 4; ++k, selector >>= 4) {
    const u8 byte = source >> 8 * (selector & 7);
    result |= u32(selector & 8 ? u8(s8(byte) >> 7) : byte) << 8 * k;
  }
  return result;
}

u32 truth_table(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int k = 0; k < 8; ++k)
    if (table >> k & 1) result |= (k & 4 ? a : ~a) & (k & 2 ? b : ~b) & (k & 1 ? c : ~c);
  return result;
}

u32 nth_set_bit(u32 mask, u32 base, s32 offset) {
  if (offset == 0) return mask >> (base & 31) & 1 ? base : ~0u;
  const int step = offset > 0 ? 1 : -1;
  for (u32 position = base; position < 32; position += step)
    if (mask >> position & 1 && (offset -= step) == 0) return position;
  return ~0u;
}

template <class T>
T saturate(f64 a) {
  constexpr T highest = T(~0ull >> (64 - width<T> + is_signed<T>)), lowest = T(~highest);
  if (a != a) return width<T> == 64 ? T(1ull << 63) : T(1ull << (width<T> - 1));
  return a >= f64(highest) ? highest : a <= f64(lowest) ? lowest : T(a);
}

// r[3] is the carry coming in and r[4] receives the one going out.
template <class T, int sign>
void with_carry(Warp& w, const Instr& i) {
  FOR_LANES (l, w.mask) {
    const __int128 term = __int128(T(w[i.r[2]][l])) + (w[i.r[3]][l] & 1);
    const __int128 sum = __int128(T(w[i.r[1]][l])) + sign * term;
    w[i.r[0]][l] = u64(sum);
    w[i.r[4]][l] = sum >> width<T> & 1;
  }
}

#define ORDER(MAKE, T)       \
  MAKE("eq." #T, T, a == b); \
  MAKE("lt." #T, T, a < b);  \
  MAKE("le." #T, T, a <= b); \
  MAKE("ne." #T, T, a < b || b < a)

#define INTEGER(MAKE, T)                                     \
  ORDER(MAKE, T);                                            \
  MAKE("shr." #T, T, shift_right(a, u32(B)));                \
  MAKE("mul.wide." #T, T, u64(a) * u64(b) + C);              \
  SLOW("min." #T, T, a < b ? a : b);                         \
  SLOW("max." #T, T, a < b ? b : a);                         \
  SLOW("abs." #T, T, a < 0 ? 0 - u64(a) : u64(a));           \
  SLOW("mul.hi." #T, T, u64(high_product(a, b)) + C);        \
  SLOW("div." #T, T, quotient(a, b));                        \
  SLOW("rem." #T, T, u64(a) - u64(quotient(a, b)) * u64(b)); \
  SLOW("bfe." #T, T, extract_field(a, u8(B), u8(C)));        \
  SLOW("bfind." #T, T, top_bit(a, B))

#define CONVERT(MAKE, T)    \
  MAKE("extend." #T, T, a); \
  SLOW("from_f64." #T, f64, saturate<T>(a))

#define REAL(MAKE, T, F)                                \
  ORDER(SLOW, T);                                       \
  SLOW("nan." #T, T, a != a || b != b);                 \
  MAKE("add." #T, T, a + b);                            \
  MAKE("sub." #T, T, a - b);                            \
  MAKE("mul." #T, T, a* b);                             \
  MAKE("fma." #T, T, __builtin_fma##F(a, b, c));        \
  MAKE("neg." #T, T, -a);                               \
  SLOW("div." #T, T, a / b);                            \
  SLOW("abs." #T, T, __builtin_fabs##F(a));             \
  SLOW("min." #T, T, __builtin_fmin##F(a, b));          \
  SLOW("max." #T, T, __builtin_fmax##F(a, b));          \
  SLOW("copysign." #T, T, __builtin_copysign##F(b, a)); \
  SLOW("rcp." #T, T, 1 / a);                            \
  SLOW("sqrt." #T, T, __builtin_sqrt##F(a));            \
  SLOW("rsqrt." #T, T, 1 / __builtin_sqrt##F(a));       \
  SLOW("rni." #T, T, __builtin_nearbyint##F(a));        \
  SLOW("rzi." #T, T, __builtin_trunc##F(a));            \
  SLOW("rmi." #T, T, __builtin_floor##F(a));            \
  SLOW("rpi." #T, T, __builtin_ceil##F(a));             \
  SLOW("sat." #T, T, a > 1 ? T(1) : a > 0 ? a : T(0));  \
  SLOW("finite." #T, T, bool(__builtin_isfinite(a)));   \
  SLOW("infinite." #T, T, bool(__builtin_isinf(a)));    \
  SLOW("notanumber." #T, T, a != a);                    \
  SLOW("number." #T, T, a == a);                        \
  SLOW("from_s64." #T, s64, T(a));                      \
  SLOW("from_u64." #T, u64, T(a))

}  // namespace

Handler find_arithmetic(const char* name) {
  // The low bits of these results do not depend on the type.
  FAST("mov", u64, a);
  FAST("add", u64, a + b);
  FAST("sub", u64, a - b);
  FAST("neg", u64, 0 - a);
  FAST("and", u64, a & b);
  FAST("or", u64, a | b);
  FAST("xor", u64, a ^ b);
  FAST("not", u64, ~a);
  FAST("shl", u64, u32(b) < 64 ? a << (b & 63) : 0);
  FAST("selp", u64, c & 1 ? a : b);
  FAST("mul.lo", u64, a * b + c);
  SLOW("bfi", u64, insert_field(a, b, u8(C), u8(D)));

  INTEGER(SLOW, s16);
  INTEGER(SLOW, u16);
  INTEGER(FAST, s32);
  INTEGER(FAST, u32);
  INTEGER(FAST, s64);
  INTEGER(FAST, u64);
  CONVERT(SLOW, s8);
  CONVERT(SLOW, u8);
  CONVERT(SLOW, s16);
  CONVERT(SLOW, u16);
  CONVERT(FAST, s32);
  CONVERT(FAST, u32);
  CONVERT(SLOW, s64);
  CONVERT(SLOW, u64);
  REAL(SLOW, f32, f);
  REAL(FAST, f64, );

  SLOW("from_f32.f64", f32, f64(a));
  SLOW("from_f64.f32", f64, f32(a));
  SLOW("ex2.f32", f32, __builtin_exp2f(a));
  SLOW("lg2.f32", f32, __builtin_log2f(a));
  SLOW("sin.f32", f32, __builtin_sinf(a));
  SLOW("cos.f32", f32, __builtin_cosf(a));
  SLOW("tanh.f32", f32, __builtin_tanhf(a));

  SLOW("popc.u32", u32, __builtin_popcount(a));
  SLOW("popc.u64", u64, __builtin_popcountll(a));
  SLOW("clz.u32", u32, a ? __builtin_clz(a) : 32);
  SLOW("clz.u64", u64, a ? __builtin_clzll(a) : 64);
  SLOW("brev.u32", u32, reverse_bits(a) >> 32);
  SLOW("brev.u64", u64, reverse_bits(a));
  SLOW("prmt.u32", u32, permute_bytes(a, b, c));
  SLOW("lop3.u32", u32, truth_table(a, b, c, D));
  SLOW("fns.u32", u32, nth_set_bit(a, b, c));
  SLOW("mul24.lo.u32", u32, (a & 0xffffff) * (b & 0xffffff) + c);
  SLOW("mul24.lo.s32", u32, u32(s32(a << 8) >> 8) * u32(s32(b << 8) >> 8) + c);
  SLOW("shf.l.wrap", u32, (u64(b) << 32 | a) << (c & 31) >> 32);
  SLOW("shf.r.wrap", u32, (u64(b) << 32 | a) >> (c & 31));
  SLOW("shf.l.clamp", u32, (u64(b) << 32 | a) << (c < 32 ? c : 32) >> 32);
  SLOW("shf.r.clamp", u32, (u64(b) << 32 | a) >> (c < 32 ? c : 32));
  HANDLER("addc.32", with_carry<u32, 1>);
  HANDLER("addc.64", with_carry<u64, 1>);
  HANDLER("subc.32", with_carry<u32, -1>);
  HANDLER("subc.64", with_carry<u64, -1>);
  return nullptr;
}

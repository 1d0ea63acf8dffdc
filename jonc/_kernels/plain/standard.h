#include <math.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Build this without fast-math: it tests for NaN, and its sums are compensated."
#endif

typedef char int_must_have_32_bits[sizeof(i32) == 4 ? 1 : -1];
typedef char double_must_have_64_bits[sizeof(f64) == 8 ? 1 : -1];

typedef union { f32 real; u32 word; } bits32;
typedef union { f64 real; u64 word; } bits64;
#define BITS(type, x) (type)AS_##type(x)
#define AS_f32(x) (bits32){.word = (u32)x}.real
#define AS_f64(x) (bits64){.word = (u64)x}.real
#define AS_u32(x) (bits32){x}.word
#define AS_u64(x) (bits64){x}.word
#define AS_i32 AS_u32
#define AS_i64 AS_u64

#ifdef __clang__
#define NOT_VECTORISED _Pragma("clang loop vectorize(disable) interleave(disable)")
#else
#define NOT_VECTORISED
#endif
#define NOINLINE
#define RARELY(condition) (condition)
#define MATH(name) name
#define MAXIMUM(a, b) (a > b || a != a ? a : b)
#define MINIMUM(a, b) (a < b || a != a ? a : b)
#define FLUSHED_f32(x) (fabsf(x) < 0x1p-126f ? 0.0f : x)
#define FLUSHED_f64(x) (fabs(x) < 0x1p-1022 ? 0.0 : x)
#define COPY(to, from, size) for (i32 entry = 0; entry < size; entry++) to[entry] = from[entry]

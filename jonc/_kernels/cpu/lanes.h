/* The types and macros of a kernel. A vector holds one number for each of LANES trials. */
#include <stdint.h>

#define TYPE(name, scalar, lane) \
  typedef scalar name;           \
  typedef lane v##name __attribute__((ext_vector_type(LANES), aligned(LANES < 16 ? LANES : 16)));
TYPE(f32, float, float)
TYPE(f64, double, double)
TYPE(i8, int8_t, int8_t)
TYPE(i16, int16_t, int16_t)
TYPE(i32, int32_t, int32_t)
TYPE(i64, int64_t, int64_t)
TYPE(u8, uint8_t, uint8_t)
TYPE(u16, uint16_t, uint16_t)
TYPE(u32, uint32_t, uint32_t)
TYPE(u64, uint64_t, uint64_t)
TYPE(b8, uint8_t, int32_t) /* true is 1 in a scalar, and -1 in a lane */

#define NAN __builtin_nanf("")
#define INFINITY __builtin_inff()
#define NOINLINE __attribute__((noinline))
#define UNROLLED _Pragma("unroll")
#define RARELY(condition) __builtin_expect(condition, 0)
#define CONVERT __builtin_convertvector
#define BITS __builtin_bit_cast
#define MATH(name) __builtin_##name
#define MAXIMUM __builtin_elementwise_maximum
#define MINIMUM __builtin_elementwise_minimum
#define SWAP(a, b) { void* other = a; a = b; b = other; }
#define ANY(mask) (__builtin_reduce_or(mask) < 0)
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

/* Threads take the next trials that nobody has taken. Lanes beyond the last trial repeat it, and write nothing. */
#define EACH_TRIAL for (i32 first; (first = __atomic_fetch_add(taken, LANES, __ATOMIC_RELAXED)) < trials;)
#define READ_ROWS(type, rows, array, size, sign) \
  for (i64 entry = 0; entry < size; entry++)     \
  EACH_LANE array[entry][lane] = sign rows[(first + lane < trials ? first + lane : trials - 1) * (i64)size + entry]
#define WRITE_ROWS(type, rows, array, size, sign) \
  for (i64 entry = 0; entry < size; entry++)      \
    for (int lane = 0; lane < LANES && first + lane < trials; lane++) \
      ((type*)rows)[(first + lane) * (i64)size + entry] = sign array[entry][lane]

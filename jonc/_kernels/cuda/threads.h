/* The macros of a kernel in which a trial is a thread. NVRTC has no headers, but knows C's mathematics. */

template <class To, class From> static inline To as_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

#define BITS(type, x) as_bits<type>(x)
#define NAN BITS(f32, 0x7fc00000)
#define INFINITY BITS(f32, 0x7f800000)
#define NOINLINE __noinline__
#define RARELY(condition) __builtin_expect(condition, 0)
#define MATH(name) name
#define SWAP(a, b) { auto other = a; a = b; b = other; }

template <class T> static inline T MAXIMUM(T a, T b) { return a != a || b != b ? a + b : fmax(a, b); }
template <class T> static inline T MINIMUM(T a, T b) { return a != a || b != b ? a + b : fmin(a, b); }

/* One thread's array in scratch memory. Its neighbours' entries lie between its own, so a warp reads one stretch. */
template <class T> struct Strided {
  T* first;
  T& operator[](i64 entry) const { return first[entry * THREADS]; }
};
#define OWN(type, offset) Strided<type>{(type*)(own + offset) + threadIdx.x}

/* A grid of any size covers the trials. */
#define EACH_TRIAL for (i64 trial = (i64)blockIdx.x * THREADS + threadIdx.x; trial < trials; trial += gridDim.x * THREADS)
#define COPY(to, from, size) for (i32 entry = 0; entry < size; entry++) to[entry] = from[entry]
#define READ_ROWS(type, rows, array, size, sign) COPY(array, (rows + trial * size), size)
#define WRITE_ROWS(type, rows, array, size, sign) COPY(((type*)rows + trial * size), array, size)

/* What CUDA gives a kernel, for a CPU. */
#define __global__
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(threads)
#define memcpy __builtin_memcpy
#define fmax __builtin_elementwise_maximum
#define fmin __builtin_elementwise_minimum

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

/* Threads run in turn here, which would hide a race. So a byte of scratch that two of them touch ends the process. */
static struct { char* byte; unsigned launch, block, thread; } touched[1 << 18];
static unsigned launch;

template <class T> static T& owned(T& entry) {
  for (char* byte = (char*)&entry; byte < (char*)(&entry + 1); byte++) {
    auto& last = touched[(unsigned long)byte % (1 << 18)];
    if (last.byte == byte && last.launch == launch && (last.block != blockIdx.x || last.thread != threadIdx.x))
      __builtin_trap();
    last = {byte, launch, blockIdx.x, threadIdx.x};
  }
  return entry;
}

/* As the driver does, this reads each argument with the type that the kernel declares. */
template <class T, T... Places> struct Each {};

template <class... Types, int... Places>
static void on_grid(void (*kernel)(Types...), Each<int, Places...>, void** arguments, unsigned blocks, unsigned threads) {
  launch++, gridDim.x = blocks;
  for (blockIdx.x = blocks; blockIdx.x--;)
    for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) kernel(*(Types*)arguments[Places]...);
}

template <class... Types> static auto places(void (*)(Types...)) { return __make_integer_seq<Each, int, sizeof...(Types)>(); }

#define LAUNCHER(kernel)                                                               \
  extern "C" void launch_##kernel(void** arguments, unsigned blocks, unsigned threads) { \
    on_grid(kernel, places(kernel), arguments, blocks, threads);                       \
  }

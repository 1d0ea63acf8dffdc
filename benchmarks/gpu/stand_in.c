/* A stand-in for NVIDIA's driver. Its prototypes are those of the real cuda.h, and it refuses what the driver would. */
#include <cuda.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

struct CUkern_st {
  void (*launch)(void** arguments, unsigned blocks, unsigned threads);
  int is_loaded;
};

char failing[64]; /* the name of a call that is to run out of memory */
int launches, cards = 1;
static int started, the_stream, the_context;
static __thread int pushed;
static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

#define REQUIRE(condition)                                          \
  if (!strcmp(failing, __func__)) return CUDA_ERROR_OUT_OF_MEMORY;  \
  if (!started) return CUDA_ERROR_NOT_INITIALIZED;                  \
  if (!(condition)) return CUDA_ERROR_INVALID_VALUE

CUresult cuGetErrorName(CUresult error, const char** name) {
  *name = error == CUDA_ERROR_OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY" : NULL;
  return *name ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuInit(unsigned flags) {
  started = 1;
  REQUIRE(flags == 0);
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetCount(int* count) {
  REQUIRE(count);
  *count = cards;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  REQUIRE(ordinal >= 0);
  *device = 100 + ordinal;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute which, CUdevice device) {
  int is_major = which == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR;
  REQUIRE(device >= 100 && (is_major || which == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR));
  *value = is_major ? 9 : 0;
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  REQUIRE(device >= 100);
  *context = (CUcontext)&the_context;
  return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
  REQUIRE(context == (CUcontext)&the_context && !pushed++);
  return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  REQUIRE(pushed--);
  return CUDA_SUCCESS;
}

/* Here a cubin is the path of a library that was compiled for the CPU. */
CUresult cuLibraryLoadData(CUlibrary* library, const void* code, CUjit_option* jit, void** jit_values, unsigned jit_count,
                           CUlibraryOption* options, void** values, unsigned count) {
  REQUIRE(!jit_count && !count && (*library = dlopen(code, RTLD_NOW)));
  return CUDA_SUCCESS;
}

CUresult cuLibraryGetKernel(CUkernel* kernel, CUlibrary library, const char* name) {
  char entry[64];
  snprintf(entry, sizeof entry, "launch_%s", name);
  *kernel = calloc(1, sizeof **kernel);
  REQUIRE((*kernel)->launch = dlsym(library, entry));
  return CUDA_SUCCESS;
}

CUresult cuKernelGetFunction(CUfunction* function, CUkernel kernel) {
  REQUIRE(pushed);
  kernel->is_loaded = 1;
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned blocks_y, unsigned blocks_z, unsigned threads,
                        unsigned threads_y, unsigned threads_z, unsigned shared_bytes, CUstream stream, void** arguments,
                        void** extra) {
  CUkernel kernel = (CUkernel)function;
  REQUIRE(kernel->is_loaded && stream == (CUstream)&the_stream && !shared_bytes && !extra);
  REQUIRE(blocks && threads && threads <= 1024 && blocks_y * blocks_z * threads_y * threads_z == 1);
  pthread_mutex_lock(&one_at_a_time);
  launches++;
  kernel->launch(arguments, blocks, threads);
  pthread_mutex_unlock(&one_at_a_time);
  return CUDA_SUCCESS;
}

/* On a CPU, XLA has no stream to give. So it calls jonc's handler through this one, which has. */
XLA_FFI_Handler* real_handler;

static XLA_FFI_Error* give_stream(XLA_FFI_Stream_Get_Args* asked) {
  if (asked->struct_size == XLA_FFI_Stream_Get_Args_STRUCT_SIZE && asked->ctx) asked->stream = &the_stream;
  return NULL;
}

XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  XLA_FFI_CallFrame own = *frame;
  XLA_FFI_Api api = *frame->api;
  api.XLA_FFI_Stream_Get = give_stream;
  own.api = &api;
  return real_handler(&own);
}

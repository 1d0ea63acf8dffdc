/* Launches a kernel on XLA's stream. Its one attribute is its key, and its last two results are `shared` and `scratch`. */
void* malloc(size_t);

typedef int Launch(void* kernel, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned, unsigned,
                   unsigned shared_bytes, void* stream, void** arguments, void** extra);

typedef struct Loaded {
  int64_t key;
  Launch* launch; /* the driver's cuLaunchKernel */
  void *prepare, *run;
  struct Loaded* next;
} Loaded;

static Loaded* latest;

/* Python calls this, one thread at a time, with each kernel that it has loaded. */
int add(int64_t key, Launch* launch, void* prepare, void* run) {
  Loaded* loaded = malloc(sizeof(Loaded));
  if (!loaded) return 1;
  *loaded = (Loaded){key, launch, prepare, run, latest};
  __atomic_store_n(&latest, loaded, __ATOMIC_RELEASE);
  return 0;
}

XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (told_version(frame)) return 0;
  int64_t key = *(int64_t*)((XLA_FFI_Scalar*)frame->attrs.attrs[0])->value;
  Loaded* kernel = __atomic_load_n(&latest, __ATOMIC_ACQUIRE);
  while (kernel && kernel->key != key) kernel = kernel->next;
  if (!kernel) return failure(frame, XLA_FFI_Error_Code_NOT_FOUND, "This process has not loaded jonc's kernel.");

  XLA_FFI_Stream_Get_Args on = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, 0, frame->ctx, 0};
  XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&on);
  if (error) return error;

  XLA_FFI_Buffer **inputs = (XLA_FFI_Buffer**)frame->args.args, **results = (XLA_FFI_Buffer**)frame->rets.rets;
  int32_t trials = results[0]->dims[0], blocks = results[frame->rets.size - 1]->dims[0], count = 0;
  void* arguments[frame->args.size + frame->rets.size + 1]; /* the driver copies what these point to, at the launch */
  for (int j = 0; j < frame->args.size; j++) arguments[count++] = &inputs[j]->data;
  for (int j = 0; j < frame->rets.size; j++) arguments[count++] = &results[j]->data;
  arguments[count] = &trials;

  int status = kernel->launch(kernel->prepare, 1, 1, 1, 1, 1, 1, 0, on.stream, arguments, 0);
  if (!status) status = kernel->launch(kernel->run, blocks, 1, 1, THREADS, 1, 1, 0, on.stream, arguments, 0);
  if (status == OUT_OF_MEMORY)
    return failure(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "The GPU has no memory left for jonc's kernel.");
  return status ? failure(frame, XLA_FFI_Error_Code_INTERNAL, "jonc's kernel did not launch. Try JONC_KERNELS=0.") : 0;
}

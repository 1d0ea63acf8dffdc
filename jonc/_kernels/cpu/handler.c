/* Calls `kernel` for XLA's typed FFI. The last result is scratch memory, with one row for each thread. */
void* malloc(size_t);
void free(void*);

typedef struct {
  const XLA_FFI_Api* api;
  XLA_FFI_Future* done;
  char* scratch;
  i64 row_bytes;
  i32 trials, taken, started, running, arguments;
  void* buffers[];
} Job;

/* No thread waits for another, which could leave the pool with none to run it. The last one to end tells XLA. */
static void work(void* data) {
  Job* job = data;
  uintptr_t row = (uintptr_t)job->scratch + job->row_bytes * __atomic_fetch_add(&job->started, 1, __ATOMIC_RELAXED);
  kernel(job->buffers, job->buffers + job->arguments, (char*)((row + 63) / 64 * 64), job->trials, &job->taken);
  if (__atomic_sub_fetch(&job->running, 1, __ATOMIC_ACQ_REL)) return;
  XLA_FFI_Future_SetAvailable_Args ready = {XLA_FFI_Future_SetAvailable_Args_STRUCT_SIZE, 0, job->done};
  if (job->done) job->api->XLA_FFI_Future_SetAvailable(&ready);
  free(job);
}

/* Whether a call succeeded. */
static int succeeded(const XLA_FFI_Api* api, XLA_FFI_Error* error) {
  XLA_FFI_Error_Destroy_Args destroy = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, 0, error};
  if (error) api->XLA_FFI_Error_Destroy(&destroy);
  return !error;
}

XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (told_version(frame)) return 0;
  const XLA_FFI_Api* api = frame->api;
  XLA_FFI_Buffer **arguments = (XLA_FFI_Buffer**)frame->args.args, **results = (XLA_FFI_Buffer**)frame->rets.rets;
  XLA_FFI_Buffer* scratch = results[frame->rets.size - 1];
  Job* job = malloc(sizeof(Job) + sizeof(void*) * (frame->args.size + frame->rets.size));
  if (!job) return failure(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "A kernel ran out of memory.");
  *job = (Job){api, 0, scratch->data, scratch->dims[1], results[0]->dims[0], 0, 0, 1, frame->args.size};
  for (int j = 0; j < frame->args.size; j++) job->buffers[j] = arguments[j]->data;
  for (int j = 0; j < frame->rets.size; j++) job->buffers[frame->args.size + j] = results[j]->data;

  XLA_FFI_Future_Create_Args future = {XLA_FFI_Future_Create_Args_STRUCT_SIZE};
  if (scratch->dims[0] > 1 && succeeded(api, api->XLA_FFI_Future_Create(&future))) {
    frame->future = job->done = future.future;
    job->running = scratch->dims[0];
    XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, 0, frame->ctx, work, job};
    for (int thread = 1; thread < scratch->dims[0]; thread++)
      if (!succeeded(api, api->XLA_FFI_ThreadPool_Schedule(&task))) work(job);
  }
  work(job);
  return 0;
}

// XOR of one buffer into another, in the widest vectors that the processor has.
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "addon.h"

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST
#endif

typedef uint8_t Vector __attribute__((vector_size(32)));

WIDEST static void xor_spans(Span into, Span from) {
  for (size_t at = 0; at < from.length; at += sizeof(Vector)) {
    Vector sum, more;
    memcpy(&sum, into.data + at, sizeof sum);
    memcpy(&more, from.data + at, sizeof more);
    sum ^= more;
    memcpy(into.data + at, &sum, sizeof sum);
  }
}

typedef struct {
  Span into, from;
  napi_ref held[2];
  napi_deferred done;
  napi_async_work work;
} Task;

static Task task_of(Arguments *args) {
  Task task = {.into = next_buffer(args)};
  task.from = next_buffer(args);
  bool fits = task.from.length <= task.into.length && task.from.length % sizeof(Vector) == 0;
  require(args, fits, "expected whole vectors that fit");
  return task;
}

FUNCTION(xorNow) {
  Arguments args = arguments_of(env, info);
  Task task = task_of(&args);
  if (args.ok) xor_spans(task.into, task.from);
  return NULL;
}

static void execute(napi_env env, void *task) { xor_spans(((Task *)task)->into, ((Task *)task)->from); }

static void complete(napi_env env, napi_status status, void *data) {
  Task *task = data;
  napi_value nothing;
  napi_get_undefined(env, &nothing);
  napi_resolve_deferred(env, task->done, nothing);
  for (int i = 0; i < 2; i++) napi_delete_reference(env, task->held[i]);
  napi_delete_async_work(env, task->work);
  free(task);
}

FUNCTION(xorLater) {
  Arguments args = arguments_of(env, info);
  Task given = task_of(&args);
  if (!args.ok) return NULL;
  Task *task = malloc(sizeof *task);
  if (!task) return throw_errno(env, ENOMEM);
  *task = given;
  napi_value promise, name;
  for (int i = 0; i < 2; i++) napi_create_reference(env, args.values[i], 1, &task->held[i]);
  napi_create_promise(env, &task->done, &promise);
  napi_create_string_utf8(env, "dozefs xor", NAPI_AUTO_LENGTH, &name);
  napi_create_async_work(env, NULL, name, execute, complete, task, &task->work);
  napi_queue_async_work(env, task->work);
  return promise;
}

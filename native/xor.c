// Adds a multiple of one buffer to another, on this thread or on one of libuv's.
#include <errno.h>
#include <stdlib.h>

#include "addon.h"
#include "field.h"

typedef struct {
  Span into, from;
  uint8_t factor;
  napi_ref held[2];
  napi_deferred done;
  napi_async_work work;
} Task;

static Task task_of(Arguments *args) {
  Task task = {.into = next_buffer(args)};
  task.from = next_buffer(args);
  task.factor = (uint8_t)next_integer(args, UINT8_MAX);
  bool fits = task.from.length <= task.into.length && task.from.length % FIELD_STEP == 0;
  require(args, fits, "expected whole vectors that fit");
  return task;
}

static void run(const Task *task) { field_multiply_add(task->into.data, task->from.data, task->from.length, task->factor); }

FUNCTION(xorNow) {
  Arguments args = arguments_of(env, info);
  Task task = task_of(&args);
  if (args.ok) run(&task);
  return NULL;
}

static void execute(napi_env env, void *task) { run(task); }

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

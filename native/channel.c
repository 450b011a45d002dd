// A descriptor that carries whole messages, such as /dev/fuse, on the event loop.
#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>
#include <uv.h>

#include "addon.h"

enum { MAX_SPIN_MICROSECONDS = 1000 };

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  // libuv and the JavaScript handle; whichever lets go last frees it.
  int owners;
} Watcher;

static const napi_type_tag watcher_tag = {0x646f7a6566730002, 0x41b7e85f20d6a913};

static void let_go(Watcher *watcher) {
  if (--watcher->owners == 0) free(watcher);
}

static void on_closed(uv_handle_t *poll) { let_go((Watcher *)poll); }
static void on_collected(napi_env env, void *watcher, void *hint) { let_go(watcher); }

// An error is reported as readiness: the next read says what it was.
static void on_ready(uv_poll_t *poll, int status, int events) {
  Watcher *watcher = (Watcher *)poll;
  napi_env env = watcher->env;
  napi_handle_scope scope;
  napi_value callback, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watcher->callback, &callback);
  if (napi_make_callback(env, NULL, callback, callback, 0, NULL, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void stop(void *data) {
  Watcher *watcher = data;
  napi_delete_reference(watcher->env, watcher->callback);
  uv_close((uv_handle_t *)&watcher->poll, on_closed);
}

static napi_value start_watching(napi_env env, napi_callback_info info, int events) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  napi_value callback = next_function(&args);
  if (!args.ok) return NULL;

  uv_loop_t *loop;
  napi_get_uv_event_loop(env, &loop);
  Watcher *watcher = malloc(sizeof *watcher);
  int status = watcher ? uv_poll_init(loop, &watcher->poll, fd) : -ENOMEM;
  if (status < 0) {
    free(watcher);
    return throw_errno(env, -status);
  }
  watcher->env = env;
  watcher->owners = 2;
  napi_create_reference(env, callback, 1, &watcher->callback);
  uv_poll_start(&watcher->poll, events, on_ready);
  napi_add_env_cleanup_hook(env, stop, watcher);
  return make_handle(env, watcher, on_collected, &watcher_tag);
}

FUNCTION(watch) { return start_watching(env, info, UV_READABLE); }
FUNCTION(watchChanges) { return start_watching(env, info, UV_PRIORITIZED); }

FUNCTION(unwatch) {
  Arguments args = arguments_of(env, info);
  Watcher *watcher = next_handle(&args, &watcher_tag);
  if (!args.ok || uv_is_closing((uv_handle_t *)&watcher->poll)) return NULL;
  napi_remove_env_cleanup_hook(env, stop, watcher);
  stop(watcher);
  return NULL;
}

FUNCTION(readMessage) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  Span into = next_buffer(&args);
  uint64_t spin_ns = 1000 * next_integer(&args, MAX_SPIN_MICROSECONDS);
  if (!args.ok) return NULL;

  ssize_t length = read(fd, into.data, into.length);
  if (length >= 0 || errno != EAGAIN || spin_ns == 0) return make_result(env, length);
  Instance *instance = instance_of(env);
  for (uint64_t until = uv_hrtime() + spin_ns; !instance->completions_waiting && uv_hrtime() < until;) {
    // The sender may be waiting for this very core.
    sched_yield();
    length = read(fd, into.data, into.length);
    if (length >= 0 || errno != EAGAIN) return make_result(env, length);
  }
  return make_number(env, -EAGAIN);
}

FUNCTION(writeMessage) {
  Arguments args = arguments_of(env, info);
  int fd = next_descriptor(&args);
  Span from = next_buffer(&args);
  size_t length = next_integer(&args, from.length);
  return args.ok ? make_result(env, write(fd, from.data, length)) : NULL;
}

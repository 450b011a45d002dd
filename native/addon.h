// What the addon's files share. addon.ts documents each function that JavaScript can call.
#pragma once

#include <node_api.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FUNCTION(name) napi_value name(napi_env env, napi_callback_info info)

#define EACH_FUNCTION(X)                                                                          \
  X(crc32c) X(crc32cByTable) X(chunkSums) X(allocateAligned) X(pageBytes)                         \
  X(getXattr) X(setXattr) X(removeXattr) X(lockFile) X(deviceBytes) X(deviceIsReadOnly)           \
  X(control) X(setTimes) X(makeNode) X(becomeIoFlusher) X(forbidDumps) X(xorNow) X(xorLater)      \
  X(startQueue) X(submit) X(stopQueue)                                                            \
  X(watch) X(watchChanges) X(unwatch) X(readMessage) X(writeMessage)                              \
  X(attachLoop) X(removeLoop) X(leaveSession)                                                     \
  X(mountFilesystem) X(unmountFilesystem) X(socketPair) X(receiveDescriptor)

#define DECLARE(name) FUNCTION(name);
EACH_FUNCTION(DECLARE)

// One for each JavaScript thread that loads the addon.
typedef struct {
  // Disk calls that have finished, but that JavaScript has not yet heard of.
  atomic_int completions_waiting;
} Instance;

Instance *instance_of(napi_env env);

// Reads arguments in order. The first bad one throws and clears `ok`, so a caller checks once.
enum { MAX_ARGUMENTS = 5 };
typedef struct {
  napi_env env;
  napi_value values[MAX_ARGUMENTS];
  size_t next;
  bool ok;
} Arguments;

typedef struct {
  uint8_t *data;
  size_t length;
} Span;

#define MAX_SAFE_INTEGER ((UINT64_C(1) << 53) - 1)

Arguments arguments_of(napi_env env, napi_callback_info info);
void require(Arguments *args, bool condition, const char *message);
uint64_t next_integer(Arguments *args, uint64_t max);
int next_descriptor(Arguments *args);
Span next_buffer(Arguments *args);
void next_string(Arguments *args, char *into, size_t capacity);
napi_value next_function(Arguments *args);
void *next_handle(Arguments *args, const napi_type_tag *tag);

napi_value make_number(napi_env env, int64_t value);
// A system call's result, or its negated errno.
napi_value make_result(napi_env env, int64_t result);
napi_value make_pair(napi_env env, int first, int second);
napi_value make_handle(napi_env env, void *data, napi_finalize finalize, const napi_type_tag *tag);
napi_value throw_errno(napi_env env, int error);

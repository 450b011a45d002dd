// Checked conversions between JavaScript values and C.
#include <errno.h>
#include <limits.h>
#include <string.h>

#include "addon.h"

Arguments arguments_of(napi_env env, napi_callback_info info) {
  Arguments args = {.env = env};
  size_t count = MAX_ARGUMENTS;
  args.ok = napi_get_cb_info(env, info, &count, args.values, NULL, NULL) == napi_ok;
  return args;
}

void require(Arguments *args, bool condition, const char *message) {
  if (condition || !args->ok) return;
  args->ok = false;
  napi_throw_range_error(args->env, NULL, message);
}

static napi_value next_value(Arguments *args) { return args->values[args->next++]; }

uint64_t next_integer(Arguments *args, uint64_t max) {
  double value = -1;
  napi_get_value_double(args->env, next_value(args), &value);
  require(args, value >= 0 && value <= (double)max && value == (double)(uint64_t)value, "expected an integer in range");
  return args->ok ? (uint64_t)value : 0;
}

int next_descriptor(Arguments *args) { return (int)next_integer(args, INT_MAX); }

Span next_buffer(Arguments *args) {
  void *data = NULL;
  size_t length = 0;
  require(args, napi_get_buffer_info(args->env, next_value(args), &data, &length) == napi_ok, "expected a Buffer");
  return (Span){data, length};
}

void next_string(Arguments *args, char *into, size_t capacity) {
  napi_value value = next_value(args);
  size_t length = capacity;
  into[0] = '\0';
  napi_get_value_string_utf8(args->env, value, NULL, 0, &length);
  if (length < capacity) napi_get_value_string_utf8(args->env, value, into, capacity, NULL);
  require(args, strlen(into) == length, "expected a string that is not too long and has no NUL");
}

napi_value next_function(Arguments *args) {
  napi_value value = next_value(args);
  napi_valuetype type = napi_undefined;
  napi_typeof(args->env, value, &type);
  require(args, type == napi_function, "expected a function");
  return value;
}

void *next_handle(Arguments *args, const napi_type_tag *tag) {
  napi_value value = next_value(args);
  void *data = NULL;
  bool tagged = false;
  if (napi_get_value_external(args->env, value, &data) == napi_ok)
    napi_check_object_type_tag(args->env, value, tag, &tagged);
  require(args, tagged, "expected a handle of the right kind");
  return data;
}

napi_value make_number(napi_env env, int64_t value) {
  napi_value number = NULL;
  napi_create_int64(env, value, &number);
  return number;
}

napi_value make_result(napi_env env, int64_t result) { return make_number(env, result < 0 ? -errno : result); }

napi_value make_pair(napi_env env, int first, int second) {
  napi_value pair = NULL;
  napi_create_array_with_length(env, 2, &pair);
  napi_set_element(env, pair, 0, make_number(env, first));
  napi_set_element(env, pair, 1, make_number(env, second));
  return pair;
}

napi_value make_handle(napi_env env, void *data, napi_finalize finalize, const napi_type_tag *tag) {
  napi_value handle = NULL;
  napi_create_external(env, data, finalize, NULL, &handle);
  napi_type_tag_object(env, handle, tag);
  return handle;
}

napi_value throw_errno(napi_env env, int error) {
  napi_throw_error(env, NULL, strerror(error));
  return NULL;
}

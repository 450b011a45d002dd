// Registers the addon's functions.
#include "addon.h"

#include <errno.h>
#include <stdlib.h>

Instance *instance_of(napi_env env) {
  void *instance = NULL;
  napi_get_instance_data(env, &instance);
  return instance;
}

static void free_instance(napi_env env, void *instance, void *hint) { free(instance); }

NAPI_MODULE_INIT() {
  Instance *instance = calloc(1, sizeof *instance);
  if (!instance) return throw_errno(env, ENOMEM);
  napi_set_instance_data(env, instance, free_instance, NULL);

#define DESCRIBE(name) {.utf8name = #name, .method = name, .attributes = napi_enumerable},
  const napi_property_descriptor functions[] = {EACH_FUNCTION(DESCRIBE)};
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}

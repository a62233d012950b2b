// The entry point. addon.ts has the types of what it exports.
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

// Slowest first.
static const struct {
  const char *name;
  bool (*use)(primitives *);
} paths[] = {
    {"generic", use_generic_primitives},
    {"aes-ni", use_aes_ni_primitives},
    {"vaes", use_vaes_primitives},
    {"avx-512", use_avx512_primitives},
    {"armv8", use_armv8_primitives},
};

enum { PATH_COUNT = sizeof paths / sizeof *paths };

static bool use_path(const call *self, int index, primitives *out) {
  char name[16];
  if (napi_get_value_string_latin1(self->env, self->arguments[index], name, sizeof name, NULL) != napi_ok) return false;
  for (int path = 0; path < PATH_COUNT; path++) {
    if (strcmp(name, paths[path].name) == 0) return paths[path].use(out);
  }
  return false;
}

static bool export_paths(napi_env env, napi_value exports) {
  napi_value usable, name;
  bool is_made = napi_create_array(env, &usable) == napi_ok;
  for (uint32_t path = 0, count = 0; is_made && path < PATH_COUNT; path++) {
    primitives probe = {0};
    if (paths[path].use(&probe)) {
      is_made = napi_create_string_latin1(env, paths[path].name, NAPI_AUTO_LENGTH, &name) == napi_ok &&
                napi_set_element(env, usable, count++, name) == napi_ok;
    }
    release_primitives(&probe);
  }
  return is_made && napi_set_named_property(env, exports, "paths", usable) == napi_ok;
}

static void drop_user(napi_env env, void *unused, void *hint) {
  kernel *state = hint;
  if (--state->users > 0) return;
  for (size_t index = 0; index < MAX_SLABS; index++) release_slab(env, &state->slabs[index]);
  release_hops(state);
  release_primitives(&state->crypto);
  free(state);
}

static bool add_kernel_functions(napi_env env, napi_value object, const named_function *entry, kernel *state) {
  for (; entry->name; entry++) {
    napi_value function = add_function(env, object, *entry, state);
    if (!function || napi_add_finalizer(env, function, NULL, drop_user, state, NULL) != napi_ok) return false;
    state->users++;
  }
  return true;
}

static bool add_view(napi_env env, napi_value object, const char *name, span memory, kernel *state) {
  napi_value view;
  // Counted first: if Node fails here, it may still run the finalizer.
  state->users++;
  return napi_create_external_buffer(env, memory.length, memory.bytes, drop_user, state, &view) == napi_ok &&
         napi_set_named_property(env, object, name, view) == napi_ok;
}

static napi_value create_kernel(napi_env env, napi_callback_info info) {
  call self;
  begin_call(&self, env, info, 1);
  kernel *state = calloc(1, sizeof *state);
  if (!state) return throw_error(env, "no memory for a kernel");
  state->users = 1;
  napi_value calls;
  bool is_made = use_path(&self, 0, &state->crypto) && napi_create_object(env, &calls) == napi_ok &&
                 add_view(env, calls, "inbox", (span){state->inbox, sizeof state->inbox}, state) &&
                 add_view(env, calls, "tag", (span){state->tag, sizeof state->tag}, state) &&
                 add_kernel_functions(env, calls, slot_functions, state) &&
                 add_kernel_functions(env, calls, hop_functions, state);
  drop_user(env, NULL, state);
  return is_made ? calls : throw_error(env, "cannot make a kernel");
}

static bool add_functions(napi_env env, napi_value object, const named_function *entry) {
  while (entry->name && add_function(env, object, *entry, NULL)) entry++;
  return !entry->name;
}

static bool add_object(napi_env env, napi_value exports, const char *name, napi_value *object) {
  return napi_create_object(env, object) == napi_ok && napi_set_named_property(env, exports, name, *object) == napi_ok;
}

NAPI_MODULE_INIT() {
  napi_value system, links;
  bool is_made = export_paths(env, exports) &&
                 add_function(env, exports, (named_function){"createKernel", create_kernel}, NULL) &&
                 add_function(env, exports, (named_function){"createHandshakeCalls", create_handshake_calls}, NULL) &&
                 add_object(env, exports, "system", &system) && add_functions(env, system, system_functions) &&
                 add_functions(env, system, socket_functions);
  if (is_made && tls_functions[0].name) {
    is_made = add_object(env, exports, "links", &links) && add_functions(env, links, tls_functions) &&
              add_functions(env, links, event_functions);
  }
  if (!is_made) return throw_error(env, "cannot set up the kernel's exports");
  tune_heap();
  return exports;
}

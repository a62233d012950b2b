// Two things that V8 offers an embedder and Node does not pass on. They are C++ methods, so they are looked up by their
// linker names: that needs no C++ compiler, and a Node without one of them only makes the call return false.
#define _GNU_SOURCE
#include <dlfcn.h>

#include "kernel.h"

typedef size_t (*near_limit_callback)(void *data, size_t current_limit, size_t initial_limit);

enum { MODERATE_PRESSURE = 1 };

// Each thread has one isolate, and V8 aborts if that is given a callback twice or asked to remove one that it lacks.
static _Thread_local bool is_added;

static void *current_isolate(void) {
  void *(*get_current)(void) = dlsym(RTLD_DEFAULT, "_ZN2v87Isolate10GetCurrentEv");
  return get_current ? get_current() : NULL;
}

static size_t raise_to_wanted(void *wanted, size_t current_limit, size_t initial_limit) {
  return (size_t)wanted > current_limit ? (size_t)wanted : current_limit;
}

napi_value limit_script_heap(napi_env env, napi_callback_info info) {
  call self;
  size_t bytes;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, SIZE_MAX >> 1, &bytes)) return NULL;
  void *isolate = current_isolate();
  void (*add)(void *, near_limit_callback, void *) =
      dlsym(RTLD_DEFAULT, "_ZN2v87Isolate24AddNearHeapLimitCallbackEPFmPvmmES1_");
  void (*remove)(void *, near_limit_callback, size_t) =
      dlsym(RTLD_DEFAULT, "_ZN2v87Isolate27RemoveNearHeapLimitCallbackEPFmPvmmEm");
  if (!isolate || !add || !remove) return boolean_value(env, false);
  // Removing a callback is the way to lower the limit. The one that stays raises it, if the heap ever gets that far.
  if (!is_added) add(isolate, raise_to_wanted, (void *)bytes);
  remove(isolate, raise_to_wanted, bytes);
  add(isolate, raise_to_wanted, (void *)bytes);
  is_added = true;
  return boolean_value(env, true);
}

napi_value start_collecting(napi_env env, napi_callback_info info) {
  void *isolate = current_isolate();
  void (*notify)(void *, int) =
      dlsym(RTLD_DEFAULT, "_ZN2v87Isolate26MemoryPressureNotificationENS_19MemoryPressureLevelE");
  if (isolate && notify) notify(isolate, MODERATE_PRESSURE);
  return boolean_value(env, isolate && notify);
}

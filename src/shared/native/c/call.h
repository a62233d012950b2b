// Reads a JavaScript call's arguments. Each reader that fails has thrown already, so its caller just returns.
#pragma once

#define NAPI_VERSION 8
#include <node_api.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { MOST_ARGUMENTS = 5 };

typedef struct {
  napi_env env;
  napi_value arguments[MOST_ARGUMENTS];
  void *data;
} call;

typedef struct {
  const char *name;
  napi_callback run;
} named_function;

typedef struct {
  uint8_t *bytes;
  size_t length;
} span;

// Arguments that were not passed read as undefined.
static inline void begin_call(call *self, napi_env env, napi_callback_info info, size_t count) {
  self->env = env;
  napi_get_cb_info(env, info, &count, self->arguments, NULL, &self->data);
}

static inline bool refuse(const call *self, const char *why) {
  napi_throw_range_error(self->env, NULL, why);
  return false;
}

// Read as a double, since Node-API's integer readers turn NaN, fractions and 2^32 into numbers that look good.
static inline bool whole_argument(const call *self, int index, size_t most, size_t *out) {
  double value;
  if (napi_get_value_double(self->env, self->arguments[index], &value) != napi_ok ||
      !(value >= 0 && value <= (double)most) || (double)(int64_t)value != value) {
    return refuse(self, "argument out of range");
  }
  *out = (size_t)(int64_t)value;
  return true;
}

// Node gives a closed socket the descriptor -1. The system then fails the call, as it does for any closed descriptor.
static inline bool begin_descriptor_call(call *self, napi_env env, napi_callback_info info, size_t count, int *fd) {
  double value;
  begin_call(self, env, info, count);
  if (napi_get_value_double(env, self->arguments[0], &value) != napi_ok ||
      !(value >= INT32_MIN && value <= INT32_MAX) || (int)value != value) {
    return refuse(self, "not a descriptor");
  }
  *fd = (int)value;
  return true;
}

static inline bool boolean_argument(const call *self, int index, bool *out) {
  return napi_get_value_bool(self->env, self->arguments[index], out) == napi_ok || refuse(self, "not a boolean");
}

// The length counts elements.
static inline bool array_argument(const call *self, int index, napi_typedarray_type wanted, span *out) {
  napi_typedarray_type type;
  void *data;
  if (napi_get_typedarray_info(self->env, self->arguments[index], &type, &out->length, &data, NULL, NULL) != napi_ok ||
      type != wanted) {
    return refuse(self, "wrong type of array");
  }
  out->bytes = data;
  return true;
}

static inline bool bytes_argument(const call *self, int index, span *out) {
  return array_argument(self, index, napi_uint8_array, out);
}

static inline napi_value boolean_value(napi_env env, bool value) {
  napi_value result = NULL;
  napi_get_boolean(env, value, &result);
  return result;
}

static inline napi_value number_value(napi_env env, double value) {
  napi_value result = NULL;
  napi_create_double(env, value, &result);
  return result;
}

static inline napi_value throw_error(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

// Returns the new function, or NULL.
static inline napi_value add_function(napi_env env, napi_value object, named_function entry, void *data) {
  napi_value function;
  bool is_added = napi_create_function(env, entry.name, NAPI_AUTO_LENGTH, entry.run, data, &function) == napi_ok &&
                  napi_set_named_property(env, object, entry.name, function) == napi_ok;
  return is_added ? function : NULL;
}

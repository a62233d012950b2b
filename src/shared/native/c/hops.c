// The ciphers of live hops. JavaScript knows each by a handle: its index in the kernel's table.
#include <openssl/err.h>
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

enum { ARRIVING, LEAVING };

typedef struct hop {
  bool is_cgo;
  union {
    tor1_layer tor1[2];
    cgo_layer cgo[2];
  };
} hop;

// An error left in the thread's queue would be blamed on the next TLS link that Node reads.
static napi_value fail(napi_env env, const char *message) {
  ERR_clear_error();
  return throw_error(env, message);
}

static void free_hop(hop *cipher) {
  if (!cipher->is_cgo) {
    tor1_release(&cipher->tor1[ARRIVING]);
    tor1_release(&cipher->tor1[LEAVING]);
  }
  OPENSSL_cleanse(cipher, sizeof *cipher);
  free(cipher);
}

void release_hops(kernel *state) {
  for (size_t handle = 0; handle < state->hop_capacity; handle++) {
    if (state->hops[handle].hop) free_hop(state->hops[handle].hop);
  }
  free(state->hops);
}

static hop *new_hop(span keys, bool is_relay) {
  hop *cipher = calloc(1, sizeof *cipher);
  if (!cipher) return NULL;
  cipher->is_cgo = keys.length == CGO_KEYS_BYTES;
  for (size_t way = ARRIVING; way <= LEAVING; way++) {
    size_t direction = is_relay ? way : 1 - way;
    if (cipher->is_cgo) cgo_start(&cipher->cgo[way], keys.bytes, is_relay, direction);
    else if (!tor1_start(&cipher->tor1[way], keys.bytes, keys.length == TOR1_ONION_KEYS_BYTES, direction)) {
      free_hop(cipher);
      return NULL;
    }
  }
  return cipher;
}

static bool make_room(kernel *state) {
  if (state->first_free_hop < state->hop_capacity) return true;
  size_t capacity = state->hop_capacity ? 2 * state->hop_capacity : 64;
  hop_entry *grown = realloc(state->hops, capacity * sizeof *grown);
  if (!grown) return false;
  for (size_t handle = state->hop_capacity; handle < capacity; handle++) grown[handle] = (hop_entry){NULL, handle + 1};
  state->hops = grown;
  state->hop_capacity = capacity;
  return true;
}

static napi_value create_cipher(napi_env env, napi_callback_info info) {
  call self;
  span keys;
  bool is_relay;
  begin_call(&self, env, info, 2);
  if (!bytes_argument(&self, 0, &keys) || !boolean_argument(&self, 1, &is_relay)) return NULL;
  if (keys.length != TOR1_KEYS_BYTES && keys.length != TOR1_ONION_KEYS_BYTES && keys.length != CGO_KEYS_BYTES) {
    refuse(&self, "wrong length of keys");
    return NULL;
  }
  kernel *state = self.data;
  hop *cipher = make_room(state) ? new_hop(keys, is_relay) : NULL;
  if (!cipher) return fail(env, "no memory for a cipher");
  size_t handle = state->first_free_hop;
  state->first_free_hop = state->hops[handle].next_free;
  state->hops[handle].hop = cipher;
  return number_value(env, (double)handle);
}

// Every call on a hop has the handle first.
static inline hop_entry *begin_hop_call(call *self, napi_env env, napi_callback_info info, size_t count) {
  size_t handle;
  begin_call(self, env, info, count);
  if (!whole_argument(self, 0, INT32_MAX, &handle)) return NULL;
  kernel *state = self->data;
  if (handle < state->hop_capacity && state->hops[handle].hop) return &state->hops[handle];
  refuse(self, "no such cipher");
  return NULL;
}

static napi_value destroy_cipher(napi_env env, napi_callback_info info) {
  call self;
  hop_entry *entry = begin_hop_call(&self, env, info, 1);
  if (!entry) return NULL;
  kernel *state = self.data;
  free_hop(entry->hop);
  *entry = (hop_entry){NULL, state->first_free_hop};
  state->first_free_hop = (size_t)(entry - state->hops);
  return NULL;
}

typedef enum { OPEN, WRAP, SEAL } operation;

static inline bool run_cgo(primitives *crypto, cgo_layer *layer, operation what, uint8_t *body, uint8_t command) {
  if (what == OPEN) return cgo_open(crypto, layer, body, command);
  (what == WRAP ? cgo_wrap : cgo_seal)(crypto, layer, body, command);
  return false;
}

static inline bool run_tor1(primitives *crypto, tor1_layer *layer, operation what, uint8_t *body) {
  if (what == OPEN) return tor1_open(crypto, layer, body);
  (what == WRAP ? tor1_wrap : tor1_seal)(crypto, layer, body);
  return false;
}

// Returns true for a recognised cell, and otherwise undefined, which costs nothing to make.
static inline napi_value run(napi_env env, napi_callback_info info, operation what) {
  call self;
  uint8_t *slot;
  size_t command;
  hop_entry *entry = begin_hop_call(&self, env, info, 3);
  if (!entry || !slot_argument(&self, 1, &slot) || !whole_argument(&self, 2, UINT8_MAX, &command)) return NULL;
  primitives *crypto = &((kernel *)self.data)->crypto;
  hop *cipher = entry->hop;
  int way = what == OPEN ? ARRIVING : LEAVING;
  uint8_t *body = slot + SLOT_BODY_AT;
  bool is_ours = cipher->is_cgo ? run_cgo(crypto, &cipher->cgo[way], what, body, (uint8_t)command)
                                : run_tor1(crypto, &cipher->tor1[way], what, body);
  if (!crypto->has_failed) return is_ours ? boolean_value(env, true) : NULL;
  crypto->has_failed = false;
  memset(body, 0, BODY_BYTES);
  return fail(env, "OpenSSL failed in a relay cipher");
}

static napi_value open_cell(napi_env env, napi_callback_info info) { return run(env, info, OPEN); }
static napi_value wrap_cell(napi_env env, napi_callback_info info) { return run(env, info, WRAP); }
static napi_value seal_cell(napi_env env, napi_callback_info info) { return run(env, info, SEAL); }

static napi_value report_tag(napi_env env, napi_callback_info info, int way) {
  call self;
  hop_entry *entry = begin_hop_call(&self, env, info, 1);
  if (!entry) return NULL;
  uint8_t *out = ((kernel *)self.data)->tag;
  if (entry->hop->is_cgo) memcpy(out, entry->hop->cgo[way].tag, BLOCK_BYTES);
  else memcpy(out, entry->hop->tor1[way].tag, TOR1_TAG_BYTES);
  return NULL;
}

static napi_value opened_tag(napi_env env, napi_callback_info info) { return report_tag(env, info, ARRIVING); }
static napi_value sealed_tag(napi_env env, napi_callback_info info) { return report_tag(env, info, LEAVING); }

const named_function hop_functions[] = {
    {"createCipher", create_cipher}, {"destroyCipher", destroy_cipher}, {"open", open_cell},       {"wrap", wrap_cell},
    {"seal", seal_cell},             {"openedTag", opened_tag},         {"sealedTag", sealed_tag}, {NULL, NULL},
};

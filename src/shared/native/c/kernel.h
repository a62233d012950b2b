// One kernel's state. Nothing is global, so any number of kernels can live in any number of threads.
#pragma once

#include "call.h"
#include "cipher.h"

// As in pool/layout.ts and sizes.ts.
enum {
  SLOT_BYTES = 528,
  SLOT_BODY_AT = 16,
  SLOT_GUARD_AT = 525,
  SLAB_BITS = 11,
  SLAB_SLOTS = 1 << SLAB_BITS,
  SLAB_BYTES = SLAB_SLOTS * SLOT_BYTES,
  MAX_SLABS = 16384,
  INBOX_BYTES = 80 * 1024,
};

// Shared memory, which cannot be detached, and a reference that keeps it from being collected.
typedef struct {
  uint8_t *bytes;
  napi_ref reference;
} held_slab;

typedef struct {
  struct hop *hop;
  // While `hop` is NULL: the next unused handle.
  size_t next_free;
} hop_entry;

typedef struct {
  // Each of the kernel's JavaScript functions and buffers is a user until it is collected.
  size_t users;
  primitives crypto;
  hop_entry *hops;
  size_t hop_capacity, first_free_hop;
  held_slab slabs[MAX_SLABS];
  // JavaScript gets views of these two. Nothing that it does to a view can take the memory away.
  uint8_t tag[TOR1_TAG_BYTES];
  uint8_t inbox[INBOX_BYTES];
} kernel;

static inline bool find_slot(const call *self, size_t slot, uint8_t **out) {
  const kernel *state = self->data;
  uint8_t *slab = slot >> SLAB_BITS < MAX_SLABS ? state->slabs[slot >> SLAB_BITS].bytes : NULL;
  if (!slab) return refuse(self, "slab not attached");
  *out = slab + slot % SLAB_SLOTS * SLOT_BYTES;
  return true;
}

static inline bool slot_argument(const call *self, int index, uint8_t **out) {
  size_t slot;
  return whole_argument(self, index, INT32_MAX, &slot) && find_slot(self, slot, out);
}

void release_slab(napi_env, held_slab *);
void release_hops(kernel *);

// Each list ends with an empty entry.
extern const named_function slot_functions[], hop_functions[], socket_functions[], system_functions[];
// These two are empty except on Linux.
extern const named_function tls_functions[], event_functions[];

napi_value create_handshake_calls(napi_env, napi_callback_info);
napi_value limit_script_heap(napi_env, napi_callback_info);
napi_value start_collecting(napi_env, napi_callback_info);

void tune_heap(void);
void discard_pages(uint8_t *start, size_t length);

// The pool's slabs, and copies into and out of their slots.
#include <string.h>

#include "kernel.h"

enum { CACHE_LINE_BYTES = 64 };

void release_slab(napi_env env, held_slab *slab) {
  if (!slab->bytes) return;
  napi_delete_reference(env, slab->reference);
  *slab = (held_slab){NULL, NULL};
}

static napi_value attach_slab(napi_env env, napi_callback_info info) {
  call self;
  size_t index;
  span memory;
  begin_call(&self, env, info, 2);
  if (!whole_argument(&self, 0, MAX_SLABS - 1, &index) || !bytes_argument(&self, 1, &memory)) return NULL;
  held_slab *slab = &((kernel *)self.data)->slabs[index];
  if (memory.length != SLAB_BYTES) refuse(&self, "not a slab");
  else if (slab->bytes) refuse(&self, "slab already attached");
  else if (napi_create_reference(env, self.arguments[1], 1, &slab->reference) == napi_ok) slab->bytes = memory.bytes;
  else throw_error(env, "cannot hold the slab");
  return NULL;
}

static napi_value detach_slab(napi_env env, napi_callback_info info) {
  call self;
  size_t index;
  uint8_t *start;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, MAX_SLABS - 1, &index) || !find_slot(&self, index << SLAB_BITS, &start)) return NULL;
  // The garbage collector may not free the slab for a long while.
  discard_pages(start, SLAB_BYTES);
  release_slab(env, &((kernel *)self.data)->slabs[index]);
  return NULL;
}

// Slots are handed out in order. A write to one that has left the cache would stall all that follows it.
static inline void fetch_ahead(const uint8_t *slot) {
  uintptr_t ahead = (uintptr_t)slot + 2 * SLOT_BYTES;
  for (size_t at = 0; at < SLOT_BYTES; at += CACHE_LINE_BYTES) __builtin_prefetch((const void *)(ahead + at), 1);
}

// The arguments are a slot, an offset in it, an offset in `source`, and a length.
static inline napi_value copy(const call *self, span source) {
  uint8_t *slot;
  size_t at, from, length;
  if (!slot_argument(self, 0, &slot) || !whole_argument(self, 1, SLOT_GUARD_AT, &at) ||
      !whole_argument(self, 2, source.length, &from) || !whole_argument(self, 3, SLOT_GUARD_AT - at, &length)) {
    return NULL;
  }
  fetch_ahead(slot);
  if (length > source.length - from) refuse(self, "argument out of range");
  else if (length > 0) memmove(slot + at, source.bytes + from, length);
  return NULL;
}

static napi_value copy_from_inbox(napi_env env, napi_callback_info info) {
  call self;
  begin_call(&self, env, info, 4);
  return copy(&self, (span){((kernel *)self.data)->inbox, INBOX_BYTES});
}

static napi_value copy_in(napi_env env, napi_callback_info info) {
  call self;
  span source;
  begin_call(&self, env, info, 5);
  return bytes_argument(&self, 4, &source) ? copy(&self, source) : NULL;
}

typedef struct {
  uint32_t slot, at, length;
} part;

static napi_value copy_out(napi_env env, napi_callback_info info) {
  call self;
  span parts, target;
  size_t count, to;
  begin_call(&self, env, info, 4);
  if (!array_argument(&self, 0, napi_int32_array, &parts) || !whole_argument(&self, 1, parts.length / 3, &count) ||
      !bytes_argument(&self, 2, &target) || !whole_argument(&self, 3, target.length, &to)) {
    return NULL;
  }
  for (size_t index = 0; index < count; index++) {
    part next = ((part *)parts.bytes)[index];
    uint8_t *slot;
    if (!find_slot(&self, next.slot, &slot)) break;
    if (next.at > SLOT_GUARD_AT || next.length > SLOT_GUARD_AT - next.at || next.length > target.length - to) {
      refuse(&self, "argument out of range");
      break;
    }
    if (next.length > 0) memmove(target.bytes + to, slot + next.at, next.length);
    to += next.length;
  }
  return NULL;
}

static napi_value gather(napi_env env, napi_callback_info info) {
  call self;
  span slots, target;
  size_t count, cell_bytes;
  begin_call(&self, env, info, 4);
  if (!array_argument(&self, 0, napi_int32_array, &slots) || !whole_argument(&self, 1, slots.length, &count) ||
      !whole_argument(&self, 2, INT32_MAX, &cell_bytes) || !bytes_argument(&self, 3, &target)) {
    return NULL;
  }
  if (cell_bytes != 512 && cell_bytes != 514) refuse(&self, "not a cell size");
  else if (count > target.length / cell_bytes) refuse(&self, "argument out of range");
  else {
    uint8_t *slot;
    for (size_t index = 0; index < count && find_slot(&self, ((uint32_t *)slots.bytes)[index], &slot); index++) {
      memmove(target.bytes + index * cell_bytes, slot + SLOT_GUARD_AT - cell_bytes, cell_bytes);
    }
  }
  return NULL;
}

const named_function slot_functions[] = {
    {"attachSlab", attach_slab}, {"detachSlab", detach_slab}, {"copyFromInbox", copy_from_inbox},
    {"copyIn", copy_in},         {"copyOut", copy_out},       {"gather", gather},
    {NULL, NULL},
};

// AES and POLYVAL, in one implementation for each kind of CPU.
//
// They take raw keys and expand them on every call. That costs less than fetching a stored schedule from cold memory,
// it keeps a circuit small, and CGO changes its keys after each cell anyway.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
  BLOCK_BYTES = 16,
  // Enough for a cell body that starts anywhere in a block, rounded up to the widest batch.
  STREAM_BLOCKS = 36,
};

typedef struct primitives primitives;

struct primitives {
  // Writes at least `blocks` blocks of AES-CTR key stream. The count does not carry out of the last 8 bytes.
  void (*key_stream)(primitives *, const uint8_t *key, size_t key_bytes, const uint8_t counter[BLOCK_BYTES],
                     size_t blocks, uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]);
  void (*aes128_block)(primitives *, const uint8_t key[BLOCK_BYTES], bool encrypt, uint8_t block[BLOCK_BYTES]);
  void (*polyval)(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks, uint8_t out[BLOCK_BYTES]);
  // OpenSSL's working state, where that is in use.
  struct evp_cipher_ctx_st *aes128, *aes256;
  // Set when OpenSSL fails, which makes the result worthless. The caller checks and clears it.
  bool has_failed;
};

// Each is false if this CPU lacks its instructions, or if OpenSSL has no memory.
bool use_generic_primitives(primitives *);
bool use_aes_ni_primitives(primitives *);
bool use_vaes_primitives(primitives *);
bool use_avx512_primitives(primitives *);
bool use_armv8_primitives(primitives *);
void release_primitives(primitives *);

static inline void xor_into(uint8_t *restrict bytes, const uint8_t *restrict mask, size_t length) {
  for (size_t at = 0; at < length; at++) bytes[at] ^= mask[at];
}

static inline void store_big_endian(uint8_t out[8], uint64_t value) {
  for (int at = 0; at < 8; at++) out[at] = (uint8_t)(value >> (56 - 8 * at));
}

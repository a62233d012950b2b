// Counter Galois Onion (proposal 359). A relay runs UIV+ forward in both directions, and a client runs it backward.
#include <string.h>

#include "cipher.h"

enum {
  RIGHT_BYTES = BODY_BYTES - BLOCK_BYTES,
  TWEAK_BLOCKS = 32,
  // The PRF's two uses draw on different counter blocks.
  CELL_COUNTER = 0,
  UPDATE_COUNTER = 31,
};

void cgo_start(cgo_layer *layer, const uint8_t *keys, bool is_relay, size_t direction) {
  memcpy(&layer->secrets, keys + direction * sizeof layer->secrets, sizeof layer->secrets);
  layer->is_relay = is_relay;
}

// ET, or its inverse at a client.
static void tweak_left(primitives *crypto, const cgo_layer *layer, uint8_t body[BODY_BYTES], uint8_t command) {
  _Alignas(32) uint8_t tweak[TWEAK_BLOCKS * BLOCK_BYTES];
  uint8_t mask[BLOCK_BYTES];
  memcpy(tweak, layer->previous_tag, BLOCK_BYTES);
  tweak[BLOCK_BYTES] = command;
  memcpy(tweak + BLOCK_BYTES + 1, body + BLOCK_BYTES, RIGHT_BYTES);
  memset(tweak + BODY_BYTES + 1, 0, sizeof tweak - BODY_BYTES - 1);
  crypto->polyval(layer->secrets.tweak_hash, tweak, TWEAK_BLOCKS, mask);
  xor_into(body, mask, BLOCK_BYTES);
  crypto->aes128_block(crypto, layer->secrets.tweak_cipher, layer->is_relay, body);
  xor_into(body, mask, BLOCK_BYTES);
}

static void prf(primitives *crypto, const cgo_layer *layer, const uint8_t input[BLOCK_BYTES], uint8_t first_counter,
                size_t length, uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  uint8_t counter[BLOCK_BYTES];
  crypto->polyval(layer->secrets.prf_hash, input, 1, counter);
  counter[BLOCK_BYTES - 1] = (counter[BLOCK_BYTES - 1] & 0xc0) | first_counter;
  size_t blocks = (length + BLOCK_BYTES - 1) / BLOCK_BYTES;
  crypto->key_stream(crypto, layer->secrets.prf_cipher, BLOCK_BYTES, counter, blocks, out);
}

// Every operation that updates the keys does so from the block that it left as the previous tag.
static void update(primitives *crypto, cgo_layer *layer) {
  _Alignas(32) uint8_t next[STREAM_BLOCKS * BLOCK_BYTES];
  prf(crypto, layer, layer->previous_tag, UPDATE_COUNTER, sizeof layer->secrets, next);
  memcpy(&layer->secrets, next, sizeof layer->secrets);
  OPENSSL_cleanse(next, sizeof layer->secrets);
}

void cgo_wrap(primitives *crypto, cgo_layer *layer, uint8_t body[BODY_BYTES], uint8_t command) {
  _Alignas(32) uint8_t stream[STREAM_BLOCKS * BLOCK_BYTES];
  uint8_t inner[BLOCK_BYTES];
  if (layer->is_relay) tweak_left(crypto, layer, body, command);
  memcpy(inner, body, BLOCK_BYTES);
  prf(crypto, layer, inner, CELL_COUNTER, RIGHT_BYTES, stream);
  xor_into(body + BLOCK_BYTES, stream, RIGHT_BYTES);
  if (!layer->is_relay) tweak_left(crypto, layer, body, command);
  memcpy(layer->previous_tag, inner, BLOCK_BYTES);
}

bool cgo_open(primitives *crypto, cgo_layer *layer, uint8_t body[BODY_BYTES], uint8_t command) {
  uint8_t arrived[BLOCK_BYTES];
  memcpy(arrived, body, BLOCK_BYTES);
  cgo_wrap(crypto, layer, body, command);
  if (CRYPTO_memcmp(body, layer->secrets.nonce, BLOCK_BYTES) != 0) return false;
  memcpy(layer->tag, arrived, BLOCK_BYTES);
  update(crypto, layer);
  return true;
}

void cgo_seal(primitives *crypto, cgo_layer *layer, uint8_t body[BODY_BYTES], uint8_t command) {
  memcpy(body, layer->secrets.nonce, BLOCK_BYTES);
  cgo_wrap(crypto, layer, body, command);
  memcpy(layer->tag, body, BLOCK_BYTES);
  update(crypto, layer);
}

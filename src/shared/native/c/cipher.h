// The relay ciphers. A layer is one direction of one hop, and works in place on a cell's body.
#pragma once

// SHA-1's plain struct can be copied for nothing, where its EVP form would be allocated twice for each cell.
#define OPENSSL_SUPPRESS_DEPRECATED
#include <openssl/evp.h>
#include <openssl/sha.h>

#include "primitives.h"

enum {
  BODY_BYTES = 509,
  TOR1_TAG_BYTES = 20,
  TOR1_KEYS_BYTES = 72,
  TOR1_ONION_KEYS_BYTES = 128,
  CGO_KEYS_BYTES = 160,
};

typedef struct {
  uint8_t key[32];
  // Bytes of key stream used so far.
  uint64_t position;
  // Set in the onion services' form, which also has AES-256.
  EVP_MD_CTX *sha3;
  SHA_CTX sha1;
  uint8_t tag[TOR1_TAG_BYTES];
} tor1_layer;

// `direction` is 0 for forward and 1 for backward. False if OpenSSL fails.
bool tor1_start(tor1_layer *, const uint8_t *keys, bool is_onion, size_t direction);
bool tor1_open(primitives *, tor1_layer *, uint8_t body[BODY_BYTES]);
void tor1_wrap(primitives *, tor1_layer *, uint8_t body[BODY_BYTES]);
void tor1_seal(primitives *, tor1_layer *, uint8_t body[BODY_BYTES]);
void tor1_release(tor1_layer *);

typedef struct {
  struct {
    uint8_t tweak_cipher[BLOCK_BYTES], tweak_hash[BLOCK_BYTES];
    uint8_t prf_cipher[BLOCK_BYTES], prf_hash[BLOCK_BYTES];
    uint8_t nonce[BLOCK_BYTES];
  } secrets;
  uint8_t previous_tag[BLOCK_BYTES];
  uint8_t tag[BLOCK_BYTES];
  bool is_relay;
} cgo_layer;

void cgo_start(cgo_layer *, const uint8_t *keys, bool is_relay, size_t direction);
bool cgo_open(primitives *, cgo_layer *, uint8_t body[BODY_BYTES], uint8_t command);
void cgo_wrap(primitives *, cgo_layer *, uint8_t body[BODY_BYTES], uint8_t command);
void cgo_seal(primitives *, cgo_layer *, uint8_t body[BODY_BYTES], uint8_t command);

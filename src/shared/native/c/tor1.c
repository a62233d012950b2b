// AES in counter mode, with a running digest of the cells that start or end at this hop.
#include <string.h>

#include "cipher.h"

enum { RECOGNISED_AT = 1, DIGEST_AT = 5, DIGEST_FIELD_BYTES = 4, LONGEST_DIGEST_BYTES = 32 };

bool tor1_start(tor1_layer *layer, const uint8_t *keys, bool is_onion, size_t direction) {
  size_t seed_bytes = is_onion ? 32 : 20;
  size_t key_bytes = is_onion ? 32 : 16;
  const uint8_t *seed = keys + direction * seed_bytes;
  memcpy(layer->key, keys + 2 * seed_bytes + direction * key_bytes, key_bytes);
  if (!is_onion) return SHA1_Init(&layer->sha1) && SHA1_Update(&layer->sha1, seed, seed_bytes);
  layer->sha3 = EVP_MD_CTX_new();
  return layer->sha3 && EVP_DigestInit_ex(layer->sha3, EVP_sha3_256(), NULL) &&
         EVP_DigestUpdate(layer->sha3, seed, seed_bytes);
}

void tor1_release(tor1_layer *layer) { EVP_MD_CTX_free(layer->sha3); }

static bool matches(const uint8_t *sum, const uint8_t *claimed) {
  return !claimed || CRYPTO_memcmp(sum, claimed, DIGEST_FIELD_BYTES) == 0;
}

static bool advance_sha1(tor1_layer *layer, const uint8_t *body, const uint8_t *claimed, uint8_t *sum) {
  SHA_CTX advanced = layer->sha1;
  SHA1_Update(&advanced, body, BODY_BYTES);
  SHA_CTX finished = advanced;
  SHA1_Final(sum, &finished);
  if (!matches(sum, claimed)) return false;
  layer->sha1 = advanced;
  return true;
}

static bool advance_sha3(primitives *crypto, tor1_layer *layer, const uint8_t *body, const uint8_t *claimed,
                         uint8_t *sum) {
  EVP_MD_CTX *advanced = EVP_MD_CTX_new();
  EVP_MD_CTX *finished = EVP_MD_CTX_new();
  bool has_sum = advanced && finished && EVP_MD_CTX_copy_ex(advanced, layer->sha3) &&
                 EVP_DigestUpdate(advanced, body, BODY_BYTES) && EVP_MD_CTX_copy_ex(finished, advanced) &&
                 EVP_DigestFinal_ex(finished, sum, NULL);
  if (!has_sum) crypto->has_failed = true;
  bool is_kept = has_sum && matches(sum, claimed);
  EVP_MD_CTX_free(finished);
  EVP_MD_CTX_free(is_kept ? layer->sha3 : advanced);
  if (is_kept) layer->sha3 = advanced;
  return is_kept;
}

// Adds the body to the running digest, unless `claimed` is given and the result would not start with it.
static bool advance(primitives *crypto, tor1_layer *layer, const uint8_t *body, const uint8_t *claimed) {
  uint8_t sum[LONGEST_DIGEST_BYTES];
  bool is_kept =
      layer->sha3 ? advance_sha3(crypto, layer, body, claimed, sum) : advance_sha1(layer, body, claimed, sum);
  if (is_kept) memcpy(layer->tag, sum, TOR1_TAG_BYTES);
  return is_kept;
}

void tor1_wrap(primitives *crypto, tor1_layer *layer, uint8_t body[BODY_BYTES]) {
  uint8_t counter[BLOCK_BYTES] = {0};
  _Alignas(32) uint8_t stream[STREAM_BLOCKS * BLOCK_BYTES];
  size_t spent = layer->position % BLOCK_BYTES;
  size_t blocks = (spent + BODY_BYTES + BLOCK_BYTES - 1) / BLOCK_BYTES;
  store_big_endian(counter + 8, layer->position / BLOCK_BYTES);
  crypto->key_stream(crypto, layer->key, layer->sha3 ? 32 : 16, counter, blocks, stream);
  xor_into(body, stream + spent, BODY_BYTES);
  layer->position += BODY_BYTES;
}

bool tor1_open(primitives *crypto, tor1_layer *layer, uint8_t body[BODY_BYTES]) {
  tor1_wrap(crypto, layer, body);
  if (body[RECOGNISED_AT] | body[RECOGNISED_AT + 1]) return false;
  uint8_t claimed[DIGEST_FIELD_BYTES];
  memcpy(claimed, body + DIGEST_AT, sizeof claimed);
  memset(body + DIGEST_AT, 0, sizeof claimed);
  bool is_ours = advance(crypto, layer, body, claimed);
  memcpy(body + DIGEST_AT, claimed, sizeof claimed);
  return is_ours;
}

void tor1_seal(primitives *crypto, tor1_layer *layer, uint8_t body[BODY_BYTES]) {
  advance(crypto, layer, body, NULL);
  memcpy(body + DIGEST_AT, layer->tag, DIGEST_FIELD_BYTES);
  tor1_wrap(crypto, layer, body);
}

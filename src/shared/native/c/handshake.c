// The primitives of ntor and ntor-v3. OpenSSL's contexts are made once here, and by node:crypto on every call.
#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>

#include "call.h"
#include "x25519-lanes.h"

enum { KEY_BYTES = 32, MOST_BYTES = 1 << 16 };

typedef struct {
  // Each JavaScript function is a user until it is collected.
  size_t users;
  // NULL where OpenSSL does the curve.
  x25519_lanes *lanes;
  EVP_PKEY_CTX *importer;
  EVP_MD *sha3, *shake;
  EVP_MD_CTX *digest;
  EVP_MAC_CTX *hmac;
  EVP_CIPHER *aes;
  EVP_CIPHER_CTX *cipher;
} toolkit;

static bool key_argument(const call *self, int index, uint8_t **out) {
  span key;
  if (!bytes_argument(self, index, &key)) return false;
  *out = key.bytes;
  return key.length == KEY_BYTES || refuse(self, "not 32 bytes");
}

static bool message_argument(const call *self, int index, span *out) {
  return bytes_argument(self, index, out) && (out->length <= MOST_BYTES || refuse(self, "too long"));
}

// An error left in the thread's queue would be blamed on Node's next use of OpenSSL.
static napi_value finish(napi_env env, bool succeeded) {
  if (succeeded) return NULL;
  ERR_clear_error();
  return throw_error(env, "OpenSSL failed");
}

static EVP_PKEY *import_key(toolkit *tools, uint8_t *secret, uint8_t *public_key) {
  OSSL_PARAM fields[3], *next = fields;
  if (secret) *next++ = OSSL_PARAM_construct_octet_string(OSSL_PKEY_PARAM_PRIV_KEY, secret, KEY_BYTES);
  if (public_key) *next++ = OSSL_PARAM_construct_octet_string(OSSL_PKEY_PARAM_PUB_KEY, public_key, KEY_BYTES);
  *next = OSSL_PARAM_construct_end();
  EVP_PKEY *key = NULL;
  EVP_PKEY_fromdata(tools->importer, &key, secret ? EVP_PKEY_KEYPAIR : EVP_PKEY_PUBLIC_KEY, fields);
  return key;
}

// Given a secret alone, OpenSSL works out its public key, from a table that makes it faster than a ladder.
static bool multiply_base(toolkit *tools, uint8_t *secret, uint8_t *out) {
  EVP_PKEY *key = import_key(tools, secret, NULL);
  size_t length = KEY_BYTES;
  bool succeeded = key && EVP_PKEY_get_raw_public_key(key, out, &length) == 1;
  EVP_PKEY_free(key);
  return succeeded;
}

static bool multiply_point(toolkit *tools, uint8_t *secret, uint8_t *point, uint8_t *out) {
  // An exchange never reads our own public key, so any value saves OpenSSL from working it out.
  EVP_PKEY *own = import_key(tools, secret, point), *peer = import_key(tools, NULL, point);
  EVP_PKEY_CTX *exchange = own && peer ? EVP_PKEY_CTX_new_from_pkey(NULL, own, NULL) : NULL;
  bool is_ready =
      exchange && EVP_PKEY_derive_init(exchange) == 1 && EVP_PKEY_derive_set_peer_ex(exchange, peer, 0) == 1;
  size_t length = KEY_BYTES;
  // OpenSSL reports a product of zero as an error.
  if (is_ready && EVP_PKEY_derive(exchange, out, &length) != 1) {
    memset(out, 0, KEY_BYTES);
    ERR_clear_error();
  }
  EVP_PKEY_CTX_free(exchange);
  EVP_PKEY_free(own);
  EVP_PKEY_free(peer);
  return is_ready;
}

static bool multiply_with_openssl(toolkit *tools, uint8_t *secret, uint8_t *point, uint8_t *out) {
  static const uint8_t base_point[KEY_BYTES] = {9};
  bool is_base = memcmp(point, base_point, KEY_BYTES) == 0;
  return is_base ? multiply_base(tools, secret, out) : multiply_point(tools, secret, point, out);
}

static napi_value x25519(napi_env env, napi_callback_info info) {
  call self;
  span secrets, points, out;
  begin_call(&self, env, info, 3);
  if (!message_argument(&self, 0, &secrets) || !message_argument(&self, 1, &points) ||
      !message_argument(&self, 2, &out)) {
    return NULL;
  }
  if (out.length % KEY_BYTES || secrets.length != out.length || points.length != out.length) {
    refuse(&self, "not equal numbers of 32-byte keys");
    return NULL;
  }
  toolkit *tools = self.data;
  bool succeeded = true;
  if (tools->lanes) {
    tools->lanes(out.length / KEY_BYTES, secrets.bytes, points.bytes, out.bytes);
  } else {
    for (size_t at = 0; succeeded && at < out.length; at += KEY_BYTES) {
      succeeded = multiply_with_openssl(tools, secrets.bytes + at, points.bytes + at, out.bytes + at);
    }
  }
  return finish(env, succeeded);
}

static napi_value hmac_sha256(napi_env env, napi_callback_info info) {
  call self;
  span key, message;
  uint8_t *out;
  begin_call(&self, env, info, 3);
  if (!message_argument(&self, 0, &key) || !message_argument(&self, 1, &message) || !key_argument(&self, 2, &out)) {
    return NULL;
  }
  EVP_MAC_CTX *hmac = ((toolkit *)self.data)->hmac;
  size_t length;
  // A null key would mean the last one again.
  return finish(env, EVP_MAC_init(hmac, key.length ? key.bytes : out, key.length, NULL) &&
                         EVP_MAC_update(hmac, message.bytes, message.length) &&
                         EVP_MAC_final(hmac, out, &length, KEY_BYTES));
}

static bool absorb(toolkit *tools, const EVP_MD *kind, span message) {
  return EVP_DigestInit_ex(tools->digest, kind, NULL) && EVP_DigestUpdate(tools->digest, message.bytes, message.length);
}

static napi_value sha3_256(napi_env env, napi_callback_info info) {
  call self;
  span message;
  uint8_t *out;
  begin_call(&self, env, info, 2);
  if (!message_argument(&self, 0, &message) || !key_argument(&self, 1, &out)) return NULL;
  toolkit *tools = self.data;
  return finish(env, absorb(tools, tools->sha3, message) && EVP_DigestFinal_ex(tools->digest, out, NULL));
}

static napi_value shake256(napi_env env, napi_callback_info info) {
  call self;
  span message, out;
  begin_call(&self, env, info, 2);
  if (!message_argument(&self, 0, &message) || !message_argument(&self, 1, &out) || out.length == 0) return NULL;
  toolkit *tools = self.data;
  return finish(env, absorb(tools, tools->shake, message) && EVP_DigestFinalXOF(tools->digest, out.bytes, out.length));
}

static napi_value aes256_ctr(napi_env env, napi_callback_info info) {
  static const uint8_t zero_counter[16];
  call self;
  uint8_t *key;
  span data, out;
  begin_call(&self, env, info, 3);
  if (!key_argument(&self, 0, &key) || !message_argument(&self, 1, &data) || !message_argument(&self, 2, &out) ||
      !(out.length == data.length || refuse(&self, "lengths differ")) || data.length == 0) {
    return NULL;
  }
  toolkit *tools = self.data;
  int length;
  return finish(env, EVP_EncryptInit_ex(tools->cipher, NULL, NULL, key, zero_counter) &&
                         EVP_EncryptUpdate(tools->cipher, out.bytes, &length, data.bytes, (int)data.length));
}

// The contexts still hold the last keys and hash states. This overwrites them.
static napi_value forget(napi_env env, napi_callback_info info) {
  static const uint8_t zeros[KEY_BYTES];
  call self;
  begin_call(&self, env, info, 0);
  toolkit *tools = self.data;
  return finish(env, EVP_MAC_init(tools->hmac, zeros, KEY_BYTES, NULL) && EVP_MD_CTX_reset(tools->digest) &&
                         EVP_EncryptInit_ex(tools->cipher, NULL, NULL, zeros, zeros));
}

static bool open_toolkit(toolkit *tools) {
  EVP_MAC *hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);
  tools->hmac = hmac ? EVP_MAC_CTX_new(hmac) : NULL;
  EVP_MAC_free(hmac);
  OSSL_PARAM sha256[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0), OSSL_PARAM_END};
  return tools->hmac && EVP_MAC_CTX_set_params(tools->hmac, sha256) &&
         (tools->importer = EVP_PKEY_CTX_new_from_name(NULL, "X25519", NULL)) &&
         EVP_PKEY_fromdata_init(tools->importer) == 1 && (tools->sha3 = EVP_MD_fetch(NULL, "SHA3-256", NULL)) &&
         (tools->shake = EVP_MD_fetch(NULL, "SHAKE256", NULL)) && (tools->digest = EVP_MD_CTX_new()) &&
         (tools->aes = EVP_CIPHER_fetch(NULL, "AES-256-CTR", NULL)) && (tools->cipher = EVP_CIPHER_CTX_new()) &&
         EVP_EncryptInit_ex(tools->cipher, tools->aes, NULL, NULL, NULL);
}

static void release_toolkit(napi_env env, void *data, void *hint) {
  toolkit *tools = data;
  if (--tools->users > 0) return;
  EVP_PKEY_CTX_free(tools->importer);
  EVP_MD_CTX_free(tools->digest);
  EVP_MD_free(tools->sha3);
  EVP_MD_free(tools->shake);
  EVP_MAC_CTX_free(tools->hmac);
  EVP_CIPHER_CTX_free(tools->cipher);
  EVP_CIPHER_free(tools->aes);
  free(tools);
}

napi_value create_handshake_calls(napi_env env, napi_callback_info info) {
  static const named_function entries[] = {
      {"x25519", x25519},     {"hmacSha256", hmac_sha256}, {"sha3_256", sha3_256},
      {"shake256", shake256}, {"aes256Ctr", aes256_ctr},   {"forget", forget},
  };
  call self;
  bool use_lanes;
  begin_call(&self, env, info, 1);
  if (!boolean_argument(&self, 0, &use_lanes)) return NULL;
  toolkit *tools = calloc(1, sizeof *tools);
  if (!tools) return throw_error(env, "out of memory");
  tools->users = 1;
  tools->lanes = use_lanes ? find_x25519_lanes() : NULL;
  napi_value calls;
  bool is_made = open_toolkit(tools) && napi_create_object(env, &calls) == napi_ok &&
                 napi_set_named_property(env, calls, "usesLanes", boolean_value(env, tools->lanes)) == napi_ok;
  for (size_t index = 0; is_made && index < sizeof entries / sizeof *entries; index++) {
    napi_value function = add_function(env, calls, entries[index], tools);
    is_made = function && napi_add_finalizer(env, function, tools, release_toolkit, NULL, NULL) == napi_ok;
    if (is_made) tools->users++;
  }
  release_toolkit(env, tools, NULL);
  return is_made ? calls : finish(env, false);
}

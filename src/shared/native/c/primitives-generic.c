// For any CPU: OpenSSL's AES, and a POLYVAL in which no branch or index depends on a secret.
#include <openssl/evp.h>
#include <string.h>

#include "primitives.h"

static void run_aes(primitives *self, const uint8_t *key, size_t key_bytes, bool encrypt, uint8_t *bytes, int length) {
  EVP_CIPHER_CTX *aes = key_bytes == 16 ? self->aes128 : self->aes256;
  int written = 0;
  if (!EVP_CipherInit_ex(aes, NULL, NULL, key, NULL, encrypt) ||
      !EVP_CipherUpdate(aes, bytes, &written, bytes, length) || written != length) {
    self->has_failed = true;
  }
}

static void key_stream(primitives *self, const uint8_t *key, size_t key_bytes, const uint8_t counter[BLOCK_BYTES],
                       size_t blocks, uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  uint64_t count = 0;
  for (int at = 8; at < BLOCK_BYTES; at++) count = count << 8 | counter[at];
  for (size_t block = 0; block < blocks; block++) {
    memcpy(out + block * BLOCK_BYTES, counter, 8);
    store_big_endian(out + block * BLOCK_BYTES + 8, count + block);
  }
  run_aes(self, key, key_bytes, true, out, (int)(blocks * BLOCK_BYTES));
}

static void aes128_block(primitives *self, const uint8_t key[BLOCK_BYTES], bool encrypt, uint8_t block[BLOCK_BYTES]) {
  run_aes(self, key, 16, encrypt, block, BLOCK_BYTES);
}

typedef struct {
  uint64_t low, high;
} wide;

// A carry-less product. Each operand is split into every fourth bit, so that an ordinary product's carries fall into
// the gaps, where they are masked away.
static uint64_t multiply32(uint32_t a, uint32_t b) {
  uint64_t product = 0;
  for (int phase = 0; phase < 4; phase++) {
    uint64_t sum = 0;
    for (int i = 0; i < 4; i++) sum ^= (uint64_t)(a & 0x11111111u << i) * (b & 0x11111111u << ((phase - i) & 3));
    product |= sum & 0x1111111111111111u << phase;
  }
  return product;
}

static wide multiply64(uint64_t a, uint64_t b) {
  uint64_t low = multiply32((uint32_t)a, (uint32_t)b);
  uint64_t high = multiply32((uint32_t)(a >> 32), (uint32_t)(b >> 32));
  uint64_t middle = multiply32((uint32_t)(a ^ a >> 32), (uint32_t)(b ^ b >> 32)) ^ low ^ high;
  return (wide){low ^ middle << 32, high ^ middle >> 32};
}

// Divides by x^64, modulo x^128 + x^127 + x^126 + x^121 + 1.
static wide fold(wide value) {
  uint64_t low = value.low;
  return (wide){value.high ^ low << 63 ^ low << 62 ^ low << 57, low ^ low >> 1 ^ low >> 2 ^ low >> 7};
}

static wide dot(wide a, wide b) {
  wide low = multiply64(a.low, b.low);
  wide high = multiply64(a.high, b.high);
  wide middle = multiply64(a.low ^ a.high, b.low ^ b.high);
  wide folded = fold(fold((wide){low.low, low.high ^ middle.low ^ low.low ^ high.low}));
  return (wide){folded.low ^ high.low ^ middle.high ^ low.high ^ high.high, folded.high ^ high.high};
}

static wide load(const uint8_t bytes[BLOCK_BYTES]) {
  wide value = {0, 0};
  for (int at = 7; at >= 0; at--) value = (wide){value.low << 8 | bytes[at], value.high << 8 | bytes[8 + at]};
  return value;
}

static void polyval(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks, uint8_t out[BLOCK_BYTES]) {
  wide factor = load(key);
  wide sum = {0, 0};
  for (size_t block = 0; block < blocks; block++) {
    wide next = load(in + block * BLOCK_BYTES);
    sum = dot((wide){sum.low ^ next.low, sum.high ^ next.high}, factor);
  }
  for (int at = 0; at < 8; at++) {
    out[at] = (uint8_t)(sum.low >> 8 * at);
    out[8 + at] = (uint8_t)(sum.high >> 8 * at);
  }
}

static bool prepare(EVP_CIPHER_CTX *aes, const EVP_CIPHER *kind) {
  return aes && EVP_CipherInit_ex(aes, kind, NULL, NULL, NULL, 1) && EVP_CIPHER_CTX_set_padding(aes, 0);
}

bool use_generic_primitives(primitives *self) {
  *self = (primitives){key_stream, aes128_block, polyval, EVP_CIPHER_CTX_new(), EVP_CIPHER_CTX_new(), false};
  return prepare(self->aes128, EVP_aes_128_ecb()) && prepare(self->aes256, EVP_aes_256_ecb());
}

void release_primitives(primitives *self) {
  EVP_CIPHER_CTX_free(self->aes128);
  EVP_CIPHER_CTX_free(self->aes256);
}

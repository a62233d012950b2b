// AES-NI and carry-less multiply, on one block at a time or, with VAES, on two. Only functions marked VECTOR or WIDE
// may use those instructions, so the library loads on any CPU.
#include "primitives.h"

#ifndef __x86_64__

bool use_aes_ni_primitives(primitives *self) { return false; }
bool use_vaes_primitives(primitives *self) { return false; }

#else

#include <cpuid.h>

#include "primitives-x86.h"

#define WIDE __attribute__((target("aes,pclmul,avx2,vaes,vpclmulqdq")))

enum {
  // Blocks in flight. Three batches cover a cell, and one batch fits in the registers.
  AES_BATCH = 11,
  // Blocks that share one reduction.
  POLYVAL_BATCH = 4,
  // The same two, in pairs of blocks.
  WIDE_AES_BATCH = 9,
  WIDE_POLYVAL_BATCH = 4,
};

VECTOR static void key_stream(primitives *self, const uint8_t *key, size_t key_bytes,
                              const uint8_t counter[BLOCK_BYTES], size_t blocks,
                              uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  __m128i schedule[MOST_ROUNDS + 1];
  int rounds = expand(key, key_bytes, schedule);
  __m128i count = _mm_shuffle_epi8(load(counter), byte_reversal());
  for (size_t done = 0; done < blocks; done += AES_BATCH) {
    __m128i state[AES_BATCH];
    UNROLLED for (int i = 0; i < AES_BATCH; i++) {
      state[i] = _mm_shuffle_epi8(count, byte_reversal()) ^ schedule[0];
      count = _mm_add_epi64(count, _mm_set_epi64x(0, 1));
    }
    for (int round = 1; round < rounds; round++) {
      UNROLLED for (int i = 0; i < AES_BATCH; i++) state[i] = _mm_aesenc_si128(state[i], schedule[round]);
    }
    UNROLLED for (int i = 0; i < AES_BATCH; i++) {
      store(out + (done + i) * BLOCK_BYTES, _mm_aesenclast_si128(state[i], schedule[rounds]));
    }
  }
}

VECTOR static void aes128_block(primitives *self, const uint8_t key[BLOCK_BYTES], bool encrypt,
                                uint8_t block[BLOCK_BYTES]) {
  __m128i schedule[11];
  expand128(key, schedule);
  __m128i state = load(block) ^ schedule[encrypt ? 0 : 10];
  if (encrypt) {
    UNROLLED for (int round = 1; round < 10; round++) state = _mm_aesenc_si128(state, schedule[round]);
    store(block, _mm_aesenclast_si128(state, schedule[10]));
  } else {
    UNROLLED for (int round = 9; round > 0; round--) state = _mm_aesdec_si128(state, _mm_aesimc_si128(schedule[round]));
    store(block, _mm_aesdeclast_si128(state, schedule[0]));
  }
}

VECTOR static void polyval(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks, uint8_t out[BLOCK_BYTES]) {
  __m128i factor = load(key);
  __m128i sum = _mm_setzero_si128();
  if (blocks >= POLYVAL_BATCH) {
    __m128i square = dot(factor, factor);
    __m128i powers[POLYVAL_BATCH] = {dot(square, square), dot(square, factor), square, factor};
    for (; blocks >= POLYVAL_BATCH; blocks -= POLYVAL_BATCH, in += POLYVAL_BATCH * BLOCK_BYTES) {
      products batch = {0};
      UNROLLED for (int i = 1; i < POLYVAL_BATCH; i++) {
        batch = add_product(batch, load(in + i * BLOCK_BYTES), powers[i]);
      }
      sum = reduce(add_product(batch, sum ^ load(in), powers[0]));
    }
  }
  for (; blocks > 0; blocks--, in += BLOCK_BYTES) sum = dot(sum ^ load(in), factor);
  store(out, sum);
}

WIDE static void wide_key_stream(primitives *self, const uint8_t *key, size_t key_bytes,
                                 const uint8_t counter[BLOCK_BYTES], size_t blocks,
                                 uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  __m128i schedule[MOST_ROUNDS + 1];
  int rounds = expand(key, key_bytes, schedule);
  __m256i reversal = _mm256_broadcastsi128_si256(byte_reversal());
  __m256i count = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load(counter)), reversal);
  count = _mm256_add_epi64(count, _mm256_set_epi64x(0, 1, 0, 0));
  for (size_t done = 0; done < blocks; done += 2 * WIDE_AES_BATCH) {
    __m256i state[WIDE_AES_BATCH];
    UNROLLED for (int i = 0; i < WIDE_AES_BATCH; i++) {
      state[i] = _mm256_shuffle_epi8(count, reversal) ^ _mm256_broadcastsi128_si256(schedule[0]);
      count = _mm256_add_epi64(count, _mm256_set_epi64x(0, 2, 0, 2));
    }
    for (int round = 1; round < rounds; round++) {
      __m256i round_key = _mm256_broadcastsi128_si256(schedule[round]);
      UNROLLED for (int i = 0; i < WIDE_AES_BATCH; i++) state[i] = _mm256_aesenc_epi128(state[i], round_key);
    }
    UNROLLED for (int i = 0; i < WIDE_AES_BATCH; i++) {
      __m256i pair = _mm256_aesenclast_epi128(state[i], _mm256_broadcastsi128_si256(schedule[rounds]));
      _mm256_storeu_si256((__m256i *)(out + done * BLOCK_BYTES) + i, pair);
    }
  }
}

WIDE static void wide_polyval(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks,
                              uint8_t out[BLOCK_BYTES]) {
  enum { BATCH_BLOCKS = 2 * WIDE_POLYVAL_BATCH };
  if (blocks % BATCH_BLOCKS != 0) {
    polyval(key, in, blocks, out);
    return;
  }
  __m128i powers[BATCH_BLOCKS + 1] = {[1] = load(key)};
  UNROLLED for (int n = 2; n <= BATCH_BLOCKS; n++) powers[n] = dot(powers[n / 2], powers[n - n / 2]);
  __m128i sum = _mm_setzero_si128();
  for (; blocks > 0; blocks -= BATCH_BLOCKS, in += BATCH_BLOCKS * BLOCK_BYTES) {
    __m256i low = {0}, middle = {0}, high = {0};
    UNROLLED for (int i = WIDE_POLYVAL_BATCH - 1; i >= 0; i--) {
      __m256i factors = _mm256_set_m128i(powers[BATCH_BLOCKS - 2 * i - 1], powers[BATCH_BLOCKS - 2 * i]);
      __m256i pair = _mm256_loadu_si256((const __m256i *)in + i);
      if (i == 0) pair ^= _mm256_set_m128i(_mm_setzero_si128(), sum);
      low ^= _mm256_clmulepi64_epi128(pair, factors, 0x00);
      middle ^= _mm256_clmulepi64_epi128(pair, factors, 0x01) ^ _mm256_clmulepi64_epi128(pair, factors, 0x10);
      high ^= _mm256_clmulepi64_epi128(pair, factors, 0x11);
    }
    sum = reduce((products){add_halves(low), add_halves(middle), add_halves(high)});
  }
  store(out, sum);
}

bool use_aes_ni_primitives(primitives *self) {
  *self = (primitives){key_stream, aes128_block, polyval, NULL, NULL, false};
  return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul") && __builtin_cpu_supports("ssse3");
}

bool use_vaes_primitives(primitives *self) {
  // Older compilers' __builtin_cpu_supports does not know these two.
  unsigned wanted = bit_VAES | bit_VPCLMULQDQ, features, unused;
  if (!use_aes_ni_primitives(self) || !__builtin_cpu_supports("avx2") ||
      !__get_cpuid_count(7, 0, &unused, &unused, &features, &unused) || (features & wanted) != wanted) {
    return false;
  }
  self->key_stream = wide_key_stream;
  self->polyval = wide_polyval;
  return true;
}

#endif

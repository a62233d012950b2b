// VAES and carry-less multiply on four blocks at a time. Only functions marked QUAD may use AVX-512.
#include "primitives.h"

#ifndef __x86_64__

bool use_avx512_primitives(primitives *self) { return false; }

#else

#include "primitives-x86.h"

#define QUAD __attribute__((target("aes,pclmul,avx512f,avx512bw,avx512vl,vaes,vpclmulqdq")))
#define QUAD_INLINE static inline __attribute__((always_inline)) QUAD

enum {
  QUAD_BYTES = 4 * BLOCK_BYTES,
  CELL_QUADS = STREAM_BLOCKS / 4,
  // Enough for CGO's next keys.
  SHORT_QUADS = 2,
  // Blocks that share one reduction.
  POLYVAL_BLOCKS = 16,
};

QUAD_INLINE __m512i repeat(__m128i block) { return _mm512_broadcast_i32x4(block); }

QUAD_INLINE void encrypt_counts(const __m128i schedule[], int rounds, __m128i first, int quads, uint8_t *out) {
  __m512i state[CELL_QUADS];
  __m512i count = _mm512_add_epi64(repeat(first), _mm512_set_epi64(0, 3, 0, 2, 0, 1, 0, 0));
  UNROLLED for (int i = 0; i < quads; i++) {
    state[i] = _mm512_shuffle_epi8(count, repeat(byte_reversal())) ^ repeat(schedule[0]);
    count = _mm512_add_epi64(count, repeat(_mm_set_epi64x(0, 4)));
  }
  for (int round = 1; round < rounds; round++) {
    UNROLLED for (int i = 0; i < quads; i++) state[i] = _mm512_aesenc_epi128(state[i], repeat(schedule[round]));
  }
  UNROLLED for (int i = 0; i < quads; i++) {
    _mm512_storeu_si512(out + i * QUAD_BYTES, _mm512_aesenclast_epi128(state[i], repeat(schedule[rounds])));
  }
}

QUAD static void key_stream(primitives *self, const uint8_t *key, size_t key_bytes, const uint8_t counter[BLOCK_BYTES],
                            size_t blocks, uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  __m128i schedule[MOST_ROUNDS + 1];
  int rounds = expand(key, key_bytes, schedule);
  __m128i first = _mm_shuffle_epi8(load(counter), byte_reversal());
  if (blocks <= 4 * SHORT_QUADS) encrypt_counts(schedule, rounds, first, SHORT_QUADS, out);
  else encrypt_counts(schedule, rounds, first, CELL_QUADS, out);
}

typedef struct {
  __m512i low, middle, high;
} quad_products;

QUAD_INLINE quad_products add_products(quad_products sum, __m512i a, __m512i b) {
  return (quad_products){sum.low ^ _mm512_clmulepi64_epi128(a, b, 0x00),
                         sum.middle ^ _mm512_clmulepi64_epi128(a, b, 0x01) ^ _mm512_clmulepi64_epi128(a, b, 0x10),
                         sum.high ^ _mm512_clmulepi64_epi128(a, b, 0x11)};
}

QUAD_INLINE __m512i fold_each(__m512i value) {
  return _mm512_shuffle_epi32(value, 0x4e) ^ _mm512_clmulepi64_epi128(value, repeat(fold_constant()), 0x00);
}

QUAD_INLINE __m512i reduce_each(quad_products sum) { return fold_each(fold_each(sum.low) ^ sum.middle) ^ sum.high; }

QUAD_INLINE __m512i dot_each(__m512i quad, __m128i factor) {
  return reduce_each(add_products((quad_products){0}, quad, repeat(factor)));
}

QUAD_INLINE __m128i add_lanes(__m512i quad) {
  return add_halves(_mm512_castsi512_si256(quad) ^ _mm512_extracti64x4_epi64(quad, 1));
}

QUAD static void polyval(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks, uint8_t out[BLOCK_BYTES]) {
  __m128i factor = load(key);
  __m128i sum = _mm_setzero_si128();
  if (blocks >= POLYVAL_BLOCKS) {
    __m128i square = dot(factor, factor);
    __m128i fourth = dot(square, square);
    __m128i eighth = dot(fourth, fourth);
    // From the key's 16th power down to its first.
    __m512i powers[4];
    powers[3] = _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_set_m128i(dot(square, factor), fourth)),
                                   _mm256_set_m128i(factor, square), 1);
    powers[2] = dot_each(powers[3], fourth);
    powers[1] = dot_each(powers[3], eighth);
    powers[0] = dot_each(powers[2], eighth);
    for (; blocks >= POLYVAL_BLOCKS; blocks -= POLYVAL_BLOCKS, in += POLYVAL_BLOCKS * BLOCK_BYTES) {
      quad_products batch = {0};
      UNROLLED for (int i = 3; i > 0; i--) batch = add_products(batch, _mm512_loadu_si512(in + i * QUAD_BYTES), powers[i]);
      __m512i first = _mm512_loadu_si512(in) ^ _mm512_inserti32x4(_mm512_setzero_si512(), sum, 0);
      sum = add_lanes(reduce_each(add_products(batch, first, powers[0])));
    }
  }
  for (; blocks > 0; blocks--, in += BLOCK_BYTES) sum = dot(sum ^ load(in), factor);
  store(out, sum);
}

bool use_avx512_primitives(primitives *self) {
  if (!use_vaes_primitives(self) || !__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512bw") ||
      !__builtin_cpu_supports("avx512vl")) {
    return false;
  }
  self->key_stream = key_stream;
  self->polyval = polyval;
  return true;
}

#endif

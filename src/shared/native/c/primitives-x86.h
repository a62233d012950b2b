// The steps of AES and POLYVAL that the x86 implementations share.
#pragma once

#include <immintrin.h>

#include "primitives.h"

#define VECTOR __attribute__((target("aes,pclmul,ssse3")))
#define VECTOR_INLINE static inline __attribute__((always_inline)) VECTOR
#define UNROLLED _Pragma("GCC unroll 16")

enum { MOST_ROUNDS = 14 };

VECTOR_INLINE __m128i load(const uint8_t *bytes) { return _mm_loadu_si128((const __m128i *)bytes); }
VECTOR_INLINE void store(uint8_t *bytes, __m128i value) { _mm_storeu_si128((__m128i *)bytes, value); }

// When all four columns are alike, AESENCLAST is just the S-box and an XOR. It is far faster than AESKEYGENASSIST.
VECTOR_INLINE __m128i next_round_key(__m128i earlier, __m128i latest, bool rotate, int constant) {
  __m128i last_word = _mm_shuffle_epi8(latest, _mm_set1_epi32(rotate ? 0x0c0f0e0d : 0x0f0e0d0c));
  earlier ^= _mm_slli_si128(earlier, 4);
  earlier ^= _mm_slli_si128(earlier, 8);
  return earlier ^ _mm_aesenclast_si128(last_word, _mm_set1_epi32(constant));
}

VECTOR_INLINE void expand128(const uint8_t *key, __m128i schedule[]) {
  schedule[0] = load(key);
  UNROLLED for (int round = 1; round <= 10; round++) {
    int constant = round <= 8 ? 1 << (round - 1) : 0x1b << (round - 9);
    schedule[round] = next_round_key(schedule[round - 1], schedule[round - 1], true, constant);
  }
}

VECTOR_INLINE void expand256(const uint8_t *key, __m128i schedule[]) {
  schedule[0] = load(key);
  schedule[1] = load(key + BLOCK_BYTES);
  UNROLLED for (int round = 2; round <= 14; round++) {
    bool is_even = round % 2 == 0;
    schedule[round] = next_round_key(schedule[round - 2], schedule[round - 1], is_even, is_even << (round / 2 - 1));
  }
}

VECTOR_INLINE int expand(const uint8_t *key, size_t key_bytes, __m128i schedule[MOST_ROUNDS + 1]) {
  if (key_bytes == 16) expand128(key, schedule);
  else expand256(key, schedule);
  return key_bytes == 16 ? 10 : 14;
}

VECTOR_INLINE __m128i byte_reversal(void) { return _mm_set_epi64x(0x0001020304050607, 0x08090a0b0c0d0e0f); }

// A sum of 256-bit products, not yet reduced.
typedef struct {
  __m128i low, middle, high;
} products;

VECTOR_INLINE products add_product(products sum, __m128i a, __m128i b) {
  return (products){sum.low ^ _mm_clmulepi64_si128(a, b, 0x00),
                    sum.middle ^ _mm_clmulepi64_si128(a, b, 0x01) ^ _mm_clmulepi64_si128(a, b, 0x10),
                    sum.high ^ _mm_clmulepi64_si128(a, b, 0x11)};
}

VECTOR_INLINE __m128i fold_constant(void) { return _mm_set_epi32(0, 0, (int)0xc2000000, 0); }

// Divides by x^64, modulo x^128 + x^127 + x^126 + x^121 + 1.
VECTOR_INLINE __m128i fold(__m128i value) {
  return _mm_shuffle_epi32(value, 0x4e) ^ _mm_clmulepi64_si128(value, fold_constant(), 0x00);
}

VECTOR_INLINE __m128i reduce(products sum) { return fold(fold(sum.low) ^ sum.middle) ^ sum.high; }
VECTOR_INLINE __m128i dot(__m128i a, __m128i b) { return reduce(add_product((products){0}, a, b)); }

__attribute__((target("avx2"))) static inline __m128i add_halves(__m256i pair) {
  return _mm256_castsi256_si128(pair) ^ _mm256_extracti128_si256(pair, 1);
}

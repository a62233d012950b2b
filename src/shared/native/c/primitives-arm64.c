// ARMv8's AES and polynomial multiply. Both are optional (a Raspberry Pi 4 has neither), so only functions marked
// VECTOR may use them, and the library loads on any CPU.
#include "primitives.h"

// Before version 16, clang declares these instructions only if the whole file may use them.
#if !defined(__AARCH64EL__) || !(defined(__linux__) || defined(__APPLE__)) || \
    (defined(__clang__) && __clang_major__ < 16 && !defined(__ARM_FEATURE_CRYPTO))

bool use_armv8_primitives(primitives *self) { return false; }

#else

#include <arm_neon.h>
#ifdef __linux__
#include <sys/auxv.h>
#endif

#if defined(__ARM_FEATURE_CRYPTO)
#define VECTOR
#elif defined(__clang__)
#define VECTOR __attribute__((target("aes")))
#else
#define VECTOR __attribute__((target("+crypto")))
#endif
#define VECTOR_INLINE static inline __attribute__((always_inline)) VECTOR
#define UNROLLED _Pragma("GCC unroll 16")

enum {
  MOST_ROUNDS = 14,
  // Blocks in flight. Three batches cover a cell, and one fits in the registers beside the round keys.
  AES_BATCH = 11,
  // Blocks that share one reduction.
  POLYVAL_BATCH = 8,
};

typedef uint8x16_t block128;

VECTOR_INLINE block128 zero(void) { return vdupq_n_u8(0); }
VECTOR_INLINE block128 each_word(uint32_t word) { return vreinterpretq_u8_u32(vdupq_n_u32(word)); }
VECTOR_INLINE block128 swap_halves(block128 value) { return vextq_u8(value, value, 8); }

// When all four columns are alike, AESE with a key of zero is just the S-box.
VECTOR_INLINE block128 next_round_key(block128 earlier, block128 latest, bool rotate, uint32_t constant) {
  block128 last_word = vqtbl1q_u8(latest, each_word(rotate ? 0x0c0f0e0d : 0x0f0e0d0c));
  earlier ^= vextq_u8(zero(), earlier, 12);
  earlier ^= vextq_u8(zero(), earlier, 8);
  return earlier ^ each_word(constant) ^ vaeseq_u8(last_word, zero());
}

VECTOR_INLINE void expand128(const uint8_t *key, block128 schedule[]) {
  schedule[0] = vld1q_u8(key);
  UNROLLED for (int round = 1; round <= 10; round++) {
    uint32_t constant = round <= 8 ? 1u << (round - 1) : 0x1bu << (round - 9);
    schedule[round] = next_round_key(schedule[round - 1], schedule[round - 1], true, constant);
  }
}

VECTOR_INLINE void expand256(const uint8_t *key, block128 schedule[]) {
  schedule[0] = vld1q_u8(key);
  schedule[1] = vld1q_u8(key + BLOCK_BYTES);
  UNROLLED for (int round = 2; round <= 14; round++) {
    bool is_even = round % 2 == 0;
    uint32_t constant = (uint32_t)is_even << (round / 2 - 1);
    schedule[round] = next_round_key(schedule[round - 2], schedule[round - 1], is_even, constant);
  }
}

// AESE adds its key first, where x86 adds it last. Most cores run it and the AESMC after it as one instruction.
VECTOR_INLINE block128 middle_round(block128 state, block128 key) { return vaesmcq_u8(vaeseq_u8(state, key)); }

VECTOR static void key_stream(primitives *self, const uint8_t *key, size_t key_bytes,
                              const uint8_t counter[BLOCK_BYTES], size_t blocks,
                              uint8_t out[STREAM_BLOCKS * BLOCK_BYTES]) {
  block128 schedule[MOST_ROUNDS + 1];
  int rounds = key_bytes == 16 ? 10 : 14;
  if (key_bytes == 16) expand128(key, schedule);
  else expand256(key, schedule);
  uint64x2_t count = vreinterpretq_u64_u8(vrev64q_u8(vld1q_u8(counter)));
  for (size_t done = 0; done < blocks; done += AES_BATCH) {
    block128 state[AES_BATCH];
    UNROLLED for (int i = 0; i < AES_BATCH; i++) {
      state[i] = vrev64q_u8(vreinterpretq_u8_u64(count));
      count += (uint64x2_t){0, 1};
    }
    for (int round = 0; round < rounds - 1; round++) {
      UNROLLED for (int i = 0; i < AES_BATCH; i++) state[i] = middle_round(state[i], schedule[round]);
    }
    UNROLLED for (int i = 0; i < AES_BATCH; i++) {
      vst1q_u8(out + (done + i) * BLOCK_BYTES, vaeseq_u8(state[i], schedule[rounds - 1]) ^ schedule[rounds]);
    }
  }
}

VECTOR static void aes128_block(primitives *self, const uint8_t key[BLOCK_BYTES], bool encrypt,
                                uint8_t block[BLOCK_BYTES]) {
  block128 schedule[11];
  expand128(key, schedule);
  block128 state = vld1q_u8(block);
  if (encrypt) {
    UNROLLED for (int round = 0; round < 9; round++) state = middle_round(state, schedule[round]);
    vst1q_u8(block, vaeseq_u8(state, schedule[9]) ^ schedule[10]);
  } else {
    state = vaesdq_u8(state, schedule[10]);
    UNROLLED for (int round = 9; round > 0; round--) state = vaesdq_u8(vaesimcq_u8(state), vaesimcq_u8(schedule[round]));
    vst1q_u8(block, state ^ schedule[0]);
  }
}

VECTOR_INLINE block128 multiply_low(block128 a, block128 b) {
  poly64x2_t left = vreinterpretq_p64_u8(a), right = vreinterpretq_p64_u8(b);
  return vreinterpretq_u8_p128(vmull_p64(vgetq_lane_p64(left, 0), vgetq_lane_p64(right, 0)));
}

VECTOR_INLINE block128 multiply_high(block128 a, block128 b) {
  return vreinterpretq_u8_p128(vmull_high_p64(vreinterpretq_p64_u8(a), vreinterpretq_p64_u8(b)));
}

// A sum of 256-bit products, not yet reduced.
typedef struct {
  block128 low, middle, high;
} products;

VECTOR_INLINE products add_product(products sum, block128 a, block128 b) {
  block128 swapped = swap_halves(b);
  return (products){sum.low ^ multiply_low(a, b), sum.middle ^ multiply_low(a, swapped) ^ multiply_high(a, swapped),
                    sum.high ^ multiply_high(a, b)};
}

// Divides by x^64, modulo x^128 + x^127 + x^126 + x^121 + 1.
VECTOR_INLINE block128 fold(block128 value) {
  return swap_halves(value) ^ multiply_low(value, vreinterpretq_u8_u64(vdupq_n_u64(0xc200000000000000)));
}

VECTOR_INLINE block128 reduce(products sum) { return fold(fold(sum.low) ^ sum.middle) ^ sum.high; }
VECTOR_INLINE block128 dot(block128 a, block128 b) { return reduce(add_product((products){0}, a, b)); }

VECTOR static void polyval(const uint8_t key[BLOCK_BYTES], const uint8_t *in, size_t blocks, uint8_t out[BLOCK_BYTES]) {
  block128 factor = vld1q_u8(key);
  block128 sum = zero();
  if (blocks >= POLYVAL_BATCH) {
    block128 powers[POLYVAL_BATCH + 1] = {[1] = factor};
    UNROLLED for (int n = 2; n <= POLYVAL_BATCH; n++) powers[n] = dot(powers[n / 2], powers[n - n / 2]);
    for (; blocks >= POLYVAL_BATCH; blocks -= POLYVAL_BATCH, in += POLYVAL_BATCH * BLOCK_BYTES) {
      products batch = {0};
      UNROLLED for (int i = 1; i < POLYVAL_BATCH; i++) {
        batch = add_product(batch, vld1q_u8(in + i * BLOCK_BYTES), powers[POLYVAL_BATCH - i]);
      }
      sum = reduce(add_product(batch, sum ^ vld1q_u8(in), powers[POLYVAL_BATCH]));
    }
  }
  for (; blocks > 0; blocks--, in += BLOCK_BYTES) sum = dot(sum ^ vld1q_u8(in), factor);
  vst1q_u8(out, sum);
}

bool use_armv8_primitives(primitives *self) {
  *self = (primitives){key_stream, aes128_block, polyval, NULL, NULL, false};
#ifdef __linux__
  unsigned long wanted = HWCAP_AES | HWCAP_PMULL;
  return (getauxval(AT_HWCAP) & wanted) == wanted;
#else
  // Every arm64 Mac has them.
  return true;
#endif
}

#endif

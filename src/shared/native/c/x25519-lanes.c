// The Montgomery ladder of RFC 7748, section 5. A relay's handshake takes three multiplications, none of which needs
// another's result, so they share a pass with those of other handshakes.
// No branch and no address depends on a secret or on a point.
#include "x25519-lanes.h"

#if defined(__x86_64__) && (defined(__clang__) || __GNUC__ >= 8)
#include <immintrin.h>
#include <openssl/crypto.h>
#include <string.h>

#define VECTOR __attribute__((target("avx512f,avx512ifma")))
#define INLINE static inline __attribute__((always_inline)) VECTOR
#define FOR_LIMBS(name) _Pragma("GCC unroll 5") for (int name = 0; name < LIMBS; name++)

enum { LANES = 8, KEY_BYTES = 32, LIMBS = 5, LIMB_BITS = 51, A24 = 121665, STACK_BYTES = 16384 };
static const uint64_t LIMB_MASK = ((uint64_t)1 << LIMB_BITS) - 1;

typedef uint64_t lanes __attribute__((vector_size(8 * LANES)));

// The sum of limb[i] * 2^(51 i), modulo p = 2^255 - 19. Every function takes and returns *tight* elements, whose limbs
// are below 2^51 + 2^15. That keeps them within the 52 bits that IFMA reads of a factor.
typedef struct {
  lanes limb[LIMBS];
} element;

// These add bits 0-51 and bits 52-103 of a product to `sum`. Either part is below 2^52.
INLINE lanes add_low(lanes sum, lanes a, lanes b) {
  return (lanes)_mm512_madd52lo_epu64((__m512i)sum, (__m512i)a, (__m512i)b);
}

INLINE lanes add_high(lanes sum, lanes a, lanes b) {
  return (lanes)_mm512_madd52hi_epu64((__m512i)sum, (__m512i)a, (__m512i)b);
}

// Takes limbs below 2^61. Each carry is then below 2^10, and the one that wraps round, times 19, below 2^15.
INLINE element tighten(element a) {
  element out;
  FOR_LIMBS(i) {
    lanes kept = a.limb[i] & LIMB_MASK, carry = a.limb[(i + LIMBS - 1) % LIMBS] >> LIMB_BITS;
    out.limb[i] = i == 0 ? add_low(kept, carry, (lanes){0} + 19) : kept + carry;
  }
  return out;
}

// The sums are below 2^53.
INLINE element add(element a, element b) {
  FOR_LIMBS(i) a.limb[i] += b.limb[i];
  return tighten(a);
}

// Adds 2p, whose limbs are at least 2^52 - 38 and so above any tight one. The results are in (0, 2^53).
INLINE element subtract(element a, element b) {
  FOR_LIMBS(i) a.limb[i] += 2 * (i == 0 ? LIMB_MASK - 18 : LIMB_MASK) - b.limb[i];
  return tighten(a);
}

// A product's columns. `high[k]` holds the high parts from column k - 1, which count double here as 2^52 = 2 * 2^51.
typedef struct {
  lanes low[2 * LIMBS], high[2 * LIMBS];
} columns;

INLINE void add_product(columns *sums, int column, lanes a, lanes b) {
  sums->low[column] = add_low(sums->low[column], a, b);
  sums->high[column + 1] = add_high(sums->high[column + 1], a, b);
}

// A column has at most five parts of each kind, so it is below 15 * 2^52 < 2^56. As 2^255 = 19, the upper five fold
// onto the lower five, which leaves them below 20 * 2^56 < 2^61.
INLINE element reduce(const columns *sums) {
  element out;
  FOR_LIMBS(i) {
    lanes upper = sums->low[i + LIMBS] + 2 * sums->high[i + LIMBS];
    out.limb[i] = sums->low[i] + 2 * sums->high[i] + upper + (upper << 1) + (upper << 4);
  }
  return tighten(out);
}

INLINE element multiply(element a, element b) {
  columns sums = {0};
  FOR_LIMBS(i) FOR_LIMBS(j) add_product(&sums, i + j, a.limb[i], b.limb[j]);
  return reduce(&sums);
}

// The same columns as multiply(a, a), with each mixed product made once and doubled.
INLINE element square(element a) {
  columns sums = {0};
  FOR_LIMBS(i) FOR_LIMBS(j) if (i < j) add_product(&sums, i + j, a.limb[i], a.limb[j]);
  FOR_LIMBS(i) {
    sums.low[2 * i] *= 2, sums.low[2 * i + 1] *= 2;
    sums.high[2 * i] *= 2, sums.high[2 * i + 1] *= 2;
  }
  FOR_LIMBS(i) add_product(&sums, 2 * i, a.limb[i], a.limb[i]);
  return reduce(&sums);
}

INLINE element times_a24(element a) {
  columns sums = {0};
  FOR_LIMBS(i) add_product(&sums, i, a.limb[i], (lanes){0} + A24);
  return reduce(&sums);
}

// `mask` is all ones in the lanes to swap and zero in the others.
INLINE void swap(element *a, element *b, lanes mask) {
  FOR_LIMBS(i) {
    lanes difference = mask & (a->limb[i] ^ b->limb[i]);
    a->limb[i] ^= difference;
    b->limb[i] ^= difference;
  }
}

// a^(2^squarings) * b
static __attribute__((noinline)) VECTOR element raise_and_multiply(element a, int squarings, element b) {
  for (int done = 0; done < squarings; done++) a = square(a);
  return multiply(a, b);
}

// z^(p - 2), which is zero for zero. ones_N is z^(2^N - 1), and p - 2 = (2^250 - 1) * 2^5 + 11.
INLINE element invert(element z) {
  element z9 = raise_and_multiply(z, 3, z), z11 = raise_and_multiply(z, 1, z9);
  element ones_5 = raise_and_multiply(z11, 1, z9), ones_10 = raise_and_multiply(ones_5, 5, ones_5);
  element ones_20 = raise_and_multiply(ones_10, 10, ones_10), ones_40 = raise_and_multiply(ones_20, 20, ones_20);
  element ones_50 = raise_and_multiply(ones_40, 10, ones_10), ones_100 = raise_and_multiply(ones_50, 50, ones_50);
  element ones_200 = raise_and_multiply(ones_100, 100, ones_100), ones_250 = raise_and_multiply(ones_200, 50, ones_50);
  return raise_and_multiply(ones_250, 5, z11);
}

// Four little-endian words of 64 bits. Bit 255 is dropped, as the RFC demands; a value of p or more is left as it is.
INLINE element from_words(const lanes word[4]) {
  element out = {{word[0], word[0] >> 51 | word[1] << 13, word[1] >> 38 | word[2] << 26, word[2] >> 25 | word[3] << 39,
                  word[3] >> 12}};
  FOR_LIMBS(i) out.limb[i] &= LIMB_MASK;
  return out;
}

// A tight element is below 2p, so taking p from it at most once makes it canonical. It is at least p exactly if adding
// 19 carries into bit 255, and then adding 19 and dropping that bit takes p.
INLINE void to_words(element a, lanes word[4]) {
  lanes carry = (lanes){0} + 19;
  FOR_LIMBS(i) carry = (a.limb[i] + carry) >> LIMB_BITS;
  carry *= 19;
  FOR_LIMBS(i) {
    lanes sum = a.limb[i] + carry;
    a.limb[i] = sum & LIMB_MASK;
    carry = sum >> LIMB_BITS;
  }
  word[0] = a.limb[0] | a.limb[1] << 51;
  word[1] = a.limb[1] >> 13 | a.limb[2] << 38;
  word[2] = a.limb[2] >> 26 | a.limb[3] << 25;
  word[3] = a.limb[3] >> 39 | a.limb[4] << 12;
}

// Replaces `point`. The variables have the RFC's names.
static __attribute__((noinline)) VECTOR void ladder(lanes scalar[4], lanes point[4]) {
  scalar[0] &= ~(uint64_t)7;
  scalar[3] |= (uint64_t)1 << 62;
  const element x1 = from_words(point), one = {{(lanes){0} + 1}};
  element x2 = one, z2 = {0}, x3 = x1, z3 = one;
  lanes swapped = {0};
  for (int t = 254; t >= 0; t--) {
    lanes bit = -(scalar[t / 64] >> (t % 64) & 1);
    swap(&x2, &x3, swapped ^ bit);
    swap(&z2, &z3, swapped ^ bit);
    swapped = bit;
    element a = add(x2, z2), b = subtract(x2, z2);
    element da = multiply(subtract(x3, z3), a), cb = multiply(add(x3, z3), b);
    element aa = square(a), bb = square(b), e = subtract(aa, bb);
    x3 = square(add(da, cb));
    z3 = multiply(x1, square(subtract(da, cb)));
    x2 = multiply(aa, bb);
    z2 = multiply(e, add(aa, times_a24(e)));
  }
  // Bit 0 of a clamped scalar is zero, so the RFC's last swap would do nothing.
  to_words(multiply(x2, invert(z2)), point);
}

// Overwrites the stack on which `ladder` left its values.
static __attribute__((noinline)) void scrub_stack(void) {
  uint8_t stack[STACK_BYTES];
  OPENSSL_cleanse(stack, sizeof stack);
}

static VECTOR void multiply_lanes(size_t count, const uint8_t *secrets, const uint8_t *points, uint8_t *out) {
  union {
    lanes vector[4];
    uint64_t word[4][LANES];
  } scalar = {0}, point = {0};
  for (size_t at = 0; at < 4 * count; at++) {
    memcpy(&scalar.word[at % 4][at / 4], secrets + 8 * at, 8);
    memcpy(&point.word[at % 4][at / 4], points + 8 * at, 8);
  }
  ladder(scalar.vector, point.vector);
  for (size_t at = 0; at < 4 * count; at++) memcpy(out + 8 * at, &point.word[at % 4][at / 4], 8);
  OPENSSL_cleanse(&scalar, sizeof scalar);
  OPENSSL_cleanse(&point, sizeof point);
}

static void multiply_all(size_t count, const uint8_t *secrets, const uint8_t *points, uint8_t *out) {
  for (size_t done = 0; done < count; done += LANES) {
    size_t at = done * KEY_BYTES;
    multiply_lanes(count - done < LANES ? count - done : LANES, secrets + at, points + at, out + at);
  }
  scrub_stack();
}

x25519_lanes *find_x25519_lanes(void) {
  return __builtin_cpu_supports("avx512ifma") ? multiply_all : NULL;
}
#else
x25519_lanes *find_x25519_lanes(void) { return NULL; }
#endif

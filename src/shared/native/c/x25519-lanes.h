// X25519 on four inputs at once, one to each 64-bit lane of a vector, for CPUs with AVX-512 IFMA.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { X25519_BYTES = 32, X25519_LANES = 4 };

// Each array holds `count` values of 32 bytes, and `count` is at most X25519_LANES.
typedef void x25519_lanes(size_t count, const uint8_t *secrets, const uint8_t *points, uint8_t *out);

// NULL if this CPU or compiler lacks the instructions.
x25519_lanes *find_x25519_lanes(void);

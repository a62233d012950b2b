// X25519 on eight inputs at once, one to each 64-bit lane of a vector, for CPUs with AVX-512 IFMA.
#pragma once

#include <stddef.h>
#include <stdint.h>

// Each array holds `count` values of 32 bytes.
typedef void x25519_lanes(size_t count, const uint8_t *secrets, const uint8_t *points, uint8_t *out);

// NULL if this CPU or compiler lacks the instructions.
x25519_lanes *find_x25519_lanes(void);

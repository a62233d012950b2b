// Where things lie in the cell pool. The C kernel has the same numbers.
//
//   0 padding that aligns the body   11 circuit id   15 command   16 body[509]   525 guard[3]

export const SLOT_BYTES = 528;
export const SLOT_CELL_AT = 11;
export const SLOT_COMMAND_AT = 15;
export const SLOT_BODY_AT = 16;
export const SLOT_GUARD_AT = 525;

/** A slot number is its slab's index, then this many bits for its place in the slab. */
export const SLAB_BITS = 11;
export const SLAB_SLOTS = 1 << SLAB_BITS;
export const SLAB_BYTES = SLAB_SLOTS * SLOT_BYTES;
export const MAX_SLABS = 16_384;

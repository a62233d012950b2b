// The C kernel has the same numbers.

export const BODY_BYTES = 509;
/** A read of 64 KiB, and the TLS record that an earlier read began. */
export const INBOX_BYTES = 80 * 1024;
export const KEY_STREAM_BYTES = { tor1: 72, 'tor1-onion': 128, cgo: 160 } as const;
export const TOR1_TAG_BYTES = 20;
export const CGO_TAG_BYTES = 16;

// The C kernel has the same numbers.

export const BODY_BYTES = 509;
export const INBOX_BYTES = 64 * 1024;
export const KEY_STREAM_BYTES = { tor1: 72, 'tor1-onion': 128, cgo: 160 } as const;
export const TOR1_TAG_BYTES = 20;
export const CGO_TAG_BYTES = 16;

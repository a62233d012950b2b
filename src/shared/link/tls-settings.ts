// What our TLS offers and accepts: tor-spec, section 2.

/** AES-128-GCM comes first because it costs least per byte. */
export const TLS13_SUITES = 'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256';
/** Forward-secret suites only. */
export const TLS12_CIPHERS = 'ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE+AES';

/**
 * Named here, since a host's OpenSSL configuration may allow only groups that are slow, or that tor lacks. From 3.5 on,
 * a star sends a key share. P-256 has one because a tor without ML-KEM would otherwise ask for a second ClientHello.
 */
export const TLS_GROUPS = /^3\.[0-4]\./.test(process.versions.openssl)
  ? 'X25519:P-256'
  : '?*X25519MLKEM768:X25519:*P-256';

/**
 * The most plaintext in each record of a write. tor's records hold 4 KiB, and at a rate limit it finishes the record that
 * it is reading, so longer ones would get more than their share. Only a link that fills long writes saves CPU with them.
 */
function recordBytesOf(writeBytes: number): number {
  return writeBytes <= 32_768 ? 4096 : 16_384;
}

/** What a write of `bytes` takes on the wire, with the header and tag of each TLS record. */
export function wireBytes(bytes: number): number {
  return bytes + 22 * Math.ceil(bytes / recordBytesOf(bytes));
}

import { asBuffer, fromBase64, fromHex, toBase64, toHex } from '../../shared/bytes/encoding.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';

// In memory a digest is a Latin-1 string: it can key a Map, and takes a third of the room of a Buffer.

export function digestKey(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('latin1');
}

export function keyBytes(key: string): Buffer {
  return Buffer.from(key, 'latin1');
}

const HEX_SHA1 = { separator: '+', entry: /[^+]{40,}/g, encode: toHex, decode: (text: string) => fromHex(text, 20) };
const URL_LISTS = {
  micro: { separator: '-', entry: /[^-]{43,}/g, encode: toBase64, decode: (text: string) => fromBase64(text, 32) },
  server: HEX_SHA1,
  extra: HEX_SHA1,
};

export function formatDigestList(kind: DescriptorKind, digests: readonly string[]): string {
  const { separator, encode } = URL_LISTS[kind];
  return digests.map((digest) => encode(keyBytes(digest))).join(separator);
}

/** Leaves out repeats, and whatever is not a digest. */
export function parseDigestList(kind: DescriptorKind, list: string): string[] {
  const { entry, decode } = URL_LISTS[kind];
  // Not split, which would make a string of each of 50,000 empty entries.
  return [...new Set(list.match(entry)?.flatMap((text) => decode(text)?.toString('latin1') ?? []))];
}

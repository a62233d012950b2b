import { createHash } from 'node:crypto';
import { toBase64, toHex } from '../../../shared/bytes/encoding.ts';

/** How many in a hundred relays of the public network are in a family of each size. Family lines are most of the text. */
const FAMILY_PERCENTS = [
  [184, 4],
  [89, 6],
  [50, 5],
  [24, 4],
  [13, 8],
  [6, 4],
  [3, 9],
  [2, 9],
] as const;
const EXIT_SHARE = 0.23;
const POLICIES = 111;
/** A 1024-bit RSA key in DER, around its modulus. */
const KEY_OPENING = Buffer.from('3081890281810080', 'hex');
const KEY_CLOSING = Buffer.from('010203010001', 'hex');

/** Always the same bytes for the same words. */
function noise(length: number, ...words: (string | number)[]): Buffer {
  return createHash('shake128', { outputLength: length }).update(words.join(' ')).digest();
}

/** Made-up microdescriptors that compress as the public network's do. They are the same on every run. */
export function sampleMicrodescriptors(count: number): string[] {
  const texts: string[] = [];
  const addFamily = (size: number): void => {
    const first = texts.length;
    const members = Array.from({ length: size }, (_, index) => `$${toHex(noise(20, 'identity', first + index))}`);
    const shared = (size > 1 ? `family ${members.sort().join(' ')}\n` : '') + policyLine(first);
    for (let index = 0; index < size; index++) texts.push(microdescriptor(first + index, shared));
  };
  for (const [size, percent] of FAMILY_PERCENTS)
    for (let left = Math.round((count * percent) / 100 / size); left > 0; left--) addFamily(size);
  while (texts.length < count) addFamily(1);
  return texts;
}

function microdescriptor(relay: number, sharedLines: string): string {
  const key = Buffer.concat([KEY_OPENING, noise(126, 'onion key', relay), KEY_CLOSING]).toString('base64');
  return [
    `onion-key\n-----BEGIN RSA PUBLIC KEY-----\n${key.replace(/.{64}/g, '$&\n')}\n-----END RSA PUBLIC KEY-----\n`,
    `ntor-onion-key ${toBase64(noise(32, 'ntor key', relay))}\n`,
    sharedLines,
    `id ed25519 ${toBase64(noise(32, 'ed25519 key', relay))}\n`,
  ].join('');
}

function policyLine(family: number): string {
  const draw = noise(2, 'exit', family).readUInt16BE() / 0x1_0000 / EXIT_SHARE;
  if (draw >= 1) return '';
  // A few policies are very common.
  const steps = noise(45, 'policy', Math.floor(POLICIES * draw ** 3));
  let port = 0;
  const ports = [...steps].map((step) => (port += step + 2));
  return `p accept ${ports.join(',')}\n`;
}

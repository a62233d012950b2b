import { randomBytes } from 'node:crypto';
import { secretsEqual, toBase64 } from '../../bytes/encoding.ts';
import { aesCtr, shake256, wipe } from '../../crypto/digests.ts';
import { CURVE_KEY_BYTES } from '../../crypto/raw-keys.ts';
import { x25519, x25519KeyPair } from '../../crypto/x25519.ts';
import { line, object } from '../../documents/format.ts';
import { grammar, tokenize } from '../../documents/tokenizer.ts';
import { secureRandom, shuffled } from '../../util/random.ts';
import { MAX_DESCRIPTOR_BYTES } from './outer.ts';

export const DESCRIPTOR_COOKIE_BYTES = 16;

const CLIENT_ID_BYTES = 8;
const COOKIE_KEY_BYTES = 32;
const IV_BYTES = 16;
/** These two hide whether there are authorised clients, how many, and how many introduction points. */
const CLIENT_LINES_MULTIPLE = 16;
const PADDING_MULTIPLE = 10_000;

const MIDDLE = grammar('first encrypted layer', MAX_DESCRIPTOR_BYTES, {
  'desc-auth-type': { occurs: 'once', position: 'first', minArgs: 1 },
  'desc-auth-ephemeral-key': { occurs: 'once', minArgs: 1 },
  'auth-client': { occurs: 'some', minArgs: 3 },
  encrypted: { occurs: 'once', object: 'MESSAGE' },
});

interface MiddleFields {
  readonly subcredential: Buffer;
  /** X25519 public keys. */
  readonly clients: readonly Buffer[];
  readonly cookie: Buffer;
  readonly encrypted: Buffer;
}

export function formatMiddleLayer({ subcredential, clients, cookie, encrypted }: MiddleFields): Buffer {
  const ephemeral = x25519KeyPair();
  const count = roundUp(Math.max(1, clients.length), CLIENT_LINES_MULTIPLE);
  const clientLines = Array.from({ length: count }, (_, index) => {
    const client = clients[index];
    const keys = client && clientKeys(subcredential, ephemeral.secret, client);
    const iv = randomBytes(IV_BYTES);
    const sealedCookie = keys ? aesCtr(keys.cookieKey, cookie, iv) : randomBytes(DESCRIPTOR_COOKIE_BYTES);
    return line('auth-client', ...[keys?.id ?? randomBytes(CLIENT_ID_BYTES), iv, sealedCookie].map(toBase64));
  });
  wipe(ephemeral.secret);
  const text = [
    line('desc-auth-type', 'x25519'),
    line('desc-auth-ephemeral-key', ephemeral.publicKey.toString('base64')),
    ...shuffled(secureRandom, clientLines),
    line('encrypted'),
    // Without the last newline, like C tor's.
    object('MESSAGE', encrypted).trimEnd(),
  ].join('');
  return Buffer.concat([Buffer.from(text)], roundUp(text.length, PADDING_MULTIPLE));
}

/** There is a cookie only if the service has authorised the holder of `clientSecret`. */
export function parseMiddleLayer(
  text: Buffer,
  subcredential: Buffer,
  clientSecret: Buffer | undefined,
): { encrypted: Buffer; cookie: Buffer | undefined } {
  const section = tokenize(text, MIDDLE);
  const type = section.one('desc-auth-type');
  if (type.arg(0) !== 'x25519') type.fail('is not x25519');
  const ephemeralKey = section.one('desc-auth-ephemeral-key').base64(0, CURVE_KEY_BYTES);
  const keys = clientSecret && clientKeys(subcredential, clientSecret, ephemeralKey);
  const ours =
    keys && section.all('auth-client').find((item) => secretsEqual(item.base64(0, CLIENT_ID_BYTES), keys.id));
  return {
    encrypted: section.one('encrypted').object,
    cookie: ours && aesCtr(keys.cookieKey, ours.base64(2, DESCRIPTOR_COOKIE_BYTES), ours.base64(1, IV_BYTES)),
  };
}

function clientKeys(subcredential: Buffer, secret: Buffer, peerKey: Buffer) {
  const seed = x25519(secret, peerKey);
  if (!seed) return undefined;
  const keys = shake256(CLIENT_ID_BYTES + COOKIE_KEY_BYTES, subcredential, seed);
  wipe(seed);
  return { id: keys.subarray(0, CLIENT_ID_BYTES), cookieKey: keys.subarray(CLIENT_ID_BYTES) };
}

function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}

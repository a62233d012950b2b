import { randomBytes } from 'node:crypto';
import { NO_BYTES, secretsEqual } from '../../bytes/encoding.ts';
import { Reader } from '../../bytes/reader.ts';
import { PeerError } from '../../errors.ts';
import { SHA1_BYTES, SHA256_BYTES } from '../digests.ts';
import { CURVE_KEY_BYTES } from '../raw-keys.ts';
import type { X25519KeyPair } from '../x25519.ts';
import { type ClientHandshake, type HandshakeAnswer, KEY_STREAM_BYTES, tor1Keys } from './hop-keys.ts';
import { BASE_POINT, type Primitives, Secrets } from './primitives.ts';
import { findOnionKey, type PendingRequest } from './responder.ts';

const NAME = 'ntor-curve25519-sha256-1';
const PROTOID = Buffer.from(NAME);
const T_MAC = Buffer.from(`${NAME}:mac`);
const T_KEY = Buffer.from(`${NAME}:key_extract`);
const T_VERIFY = Buffer.from(`${NAME}:verify`);
const AUTH_SUFFIX = Buffer.from(`${NAME}Server`);
/** HKDF's info and counter for each of the blocks that a tor1 key stream takes. */
const EXPAND_SUFFIXES = [1, 2, 3].map((counter) => Buffer.from(`${NAME}:key_expand${String.fromCharCode(counter)}`));

/** The public values, under the specification's names. */
type Exchange = Readonly<Record<'id' | 'B' | 'X' | 'Y', Buffer>>;

export function startNtor(
  primitives: Primitives,
  { rsaId: id, ntorKey: B }: { readonly rsaId: Buffer; readonly ntorKey: Buffer },
  ephemeralSecret: Buffer = randomBytes(CURVE_KEY_BYTES),
): ClientHandshake {
  const secrets = new Secrets(primitives);
  const x = secrets.hold(ephemeralSecret);
  const [X] = secrets.multiply([x, BASE_POINT]);
  const finish = (reader: Reader) => {
    const Y = reader.take(CURVE_KEY_BYTES);
    const claimed = reader.take(SHA256_BYTES);
    const { auth, seed } = derive(secrets, ...secrets.multiply([x, Y], [x, B]), { id, B, X, Y });
    if (!secretsEqual(claimed, auth)) throw new PeerError('the ntor reply is not from the relay that was asked');
    return tor1Keys(expand(secrets, seed));
  };
  return {
    request: Buffer.concat([id, B, X]),
    finish: (reply) => secrets.wipeAfter(() => finish(new Reader(reply))),
  };
}

export function readNtor(
  relay: { readonly rsaId: Buffer; readonly ntorKeys: readonly X25519KeyPair[] },
  request: Buffer,
): PendingRequest<HandshakeAnswer> {
  const reader = new Reader(request);
  const id = reader.take(SHA1_BYTES);
  const B = reader.take(CURVE_KEY_BYTES);
  const X = reader.take(CURVE_KEY_BYTES);
  reader.expectEnd();
  if (!id.equals(relay.rsaId)) throw new PeerError('ntor request for another relay');
  return {
    onionKey: findOnionKey(relay.ntorKeys, B),
    clientKey: X,
    answer(secrets, Y, xy, xb) {
      const { auth, seed } = derive(secrets, xy, xb, { id, B, X, Y });
      const reply = Buffer.concat([Y, auth]);
      return { reply, keyStream: expand(secrets, seed), cipher: 'tor1', sendmeIncrement: undefined };
    },
  };
}

function derive(secrets: Secrets, xy: Buffer, xb: Buffer, { id, B, X, Y }: Exchange): { auth: Buffer; seed: Buffer } {
  const { hmacSha256 } = secrets.primitives;
  const input = secrets.join(xy, xb, id, B, X, Y, PROTOID);
  const verify = secrets.hold(hmacSha256(T_VERIFY, input));
  return {
    auth: hmacSha256(T_MAC, secrets.join(verify, id, B, Y, X, AUTH_SUFFIX)),
    seed: secrets.hold(hmacSha256(T_KEY, input)),
  };
}

function expand(secrets: Secrets, seed: Buffer): Buffer {
  let block = NO_BYTES;
  const blocks = EXPAND_SUFFIXES.map((suffix) => {
    block = secrets.hold(secrets.primitives.hmacSha256(seed, secrets.join(block, suffix)));
    return block;
  });
  return Buffer.concat(blocks, KEY_STREAM_BYTES.tor1);
}

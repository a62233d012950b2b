import { secretsEqual } from '../../bytes/encoding.ts';
import { Reader } from '../../bytes/reader.ts';
import { Writer } from '../../bytes/writer.ts';
import { PeerError } from '../../errors.ts';
import { CURVE_KEY_BYTES } from '../raw-keys.ts';
import type { X25519KeyPair } from '../x25519.ts';
import { KEY_STREAM_BYTES } from './hop-keys.ts';
import { BASE_POINT, type Secrets } from './primitives.ts';
import { findOnionKey, type PendingRequest } from './responder.ts';

// The exchange of proposal 332, which carries one opaque message each way. Values have the proposal's names.

const NAME = 'ntor3-curve25519-sha3_256-1';
const PROTOID = Buffer.from(NAME);
const AUTH_SUFFIX = Buffer.from(`${NAME}Server`);
const T_MSGKDF = tweak('kdf_phase1');
const T_MSGMAC = tweak('msg_mac');
const T_KEY_SEED = tweak('key_seed');
const T_VERIFY = tweak('verify');
const T_FINAL = tweak('kdf_final');
const T_AUTH = tweak('auth_final');
const KEY_BYTES = 32;
const MAC_BYTES = 32;

/** What both ends know once the request has been read. */
interface Opening {
  readonly id: Buffer;
  readonly B: Buffer;
  readonly X: Buffer;
  readonly Bx: Buffer;
  readonly verification: Buffer;
}

interface ClientInputs {
  /** Its wiping is the caller's. The key streams returned here are among the secrets that it holds. */
  readonly secrets: Secrets;
  readonly ed25519Id: Buffer;
  readonly verification: Buffer;
  readonly ephemeralSecret: Buffer;
}

export function sealRequest(
  { secrets, ed25519Id: id, verification, ephemeralSecret }: ClientInputs,
  B: Buffer,
  message: Buffer,
): { request: Buffer; openReply(reply: Buffer): { message: Buffer; keyStream: Buffer } } {
  const { aes256Ctr } = secrets.primitives;
  const x = secrets.hold(ephemeralSecret);
  const [X, Bx] = secrets.multiply([x, BASE_POINT], [x, B]);
  const opening = { id, B, X, Bx, verification };
  const first = requestKeys(secrets, opening);
  const sealed = aes256Ctr(first.key, message);
  const mac = first.macOf(sealed);
  const openReply = (reply: Buffer) => {
    const reader = new Reader(reply);
    const Y = reader.take(CURVE_KEY_BYTES);
    const auth = reader.take(MAC_BYTES);
    const sealedReply = reader.rest();
    const second = replyKeys(secrets, opening, Y, ...secrets.multiply([x, Y]));
    if (!secretsEqual(auth, second.authOf(mac, sealedReply))) {
      throw new PeerError('the ntor-v3 reply is not from the relay that was asked');
    }
    return { message: aes256Ctr(second.key, sealedReply), keyStream: second.keyStream };
  };
  return { request: Buffer.concat([id, B, X, sealed, mac]), openReply };
}

/** Encrypts the relay's message, and yields the key stream, which is wiped when the handshake ends. */
type SealReply = (message: Buffer) => { reply: Buffer; keyStream: Buffer };

/** `respond` is given the client's message once it has proved authentic. */
export function readRequest<Answer>(
  relay: { readonly ed25519Id: Buffer; readonly ntorKeys: readonly X25519KeyPair[] },
  verification: Buffer,
  request: Buffer,
  respond: (message: Buffer, sealReply: SealReply) => Answer,
): PendingRequest<Answer> {
  const reader = new Reader(request);
  const id = reader.take(CURVE_KEY_BYTES);
  const B = reader.take(CURVE_KEY_BYTES);
  const X = reader.take(CURVE_KEY_BYTES);
  const sealed = reader.take(reader.remaining - MAC_BYTES);
  const mac = reader.rest();
  if (!id.equals(relay.ed25519Id)) throw new PeerError('ntor-v3 request for another relay');
  const answer = (secrets: Secrets, Y: Buffer, Xy: Buffer, Bx: Buffer): Answer => {
    const { aes256Ctr } = secrets.primitives;
    const opening = { id, B, X, Bx, verification };
    const first = requestKeys(secrets, opening);
    if (!secretsEqual(mac, first.macOf(sealed))) throw new PeerError('ntor-v3 request with a bad MAC');
    return respond(aes256Ctr(first.key, sealed), (message) => {
      const second = replyKeys(secrets, opening, Y, Xy);
      const sealedReply = aes256Ctr(second.key, message);
      return { reply: Buffer.concat([Y, second.authOf(mac, sealedReply), sealedReply]), keyStream: second.keyStream };
    });
  };
  return { onionKey: findOnionKey(relay.ntorKeys, B), clientKey: X, answer };
}

function requestKeys(secrets: Secrets, { id, B, X, Bx, verification }: Opening) {
  const { sha3_256, shake256 } = secrets.primitives;
  const input = secrets.join(T_MSGKDF, Bx, id, X, B, PROTOID, lengthOf(verification), verification);
  const keys = secrets.hold(shake256(2 * KEY_BYTES, input));
  const macKey = keys.subarray(KEY_BYTES);
  return {
    key: keys.subarray(0, KEY_BYTES),
    macOf: (sealed: Buffer) => sha3_256(secrets.join(T_MSGMAC, lengthOf(macKey), macKey, id, B, X, sealed)),
  };
}

function replyKeys(secrets: Secrets, { id, B, X, Bx, verification }: Opening, Y: Buffer, Xy: Buffer) {
  const { sha3_256, shake256 } = secrets.primitives;
  const input = secrets.join(Xy, Bx, id, B, X, Y, PROTOID, lengthOf(verification), verification);
  const seed = secrets.hold(sha3_256(secrets.join(T_KEY_SEED, input)));
  const verify = secrets.hold(sha3_256(secrets.join(T_VERIFY, input)));
  const stream = secrets.hold(shake256(KEY_BYTES + KEY_STREAM_BYTES.cgo, secrets.join(T_FINAL, seed)));
  return {
    key: stream.subarray(0, KEY_BYTES),
    keyStream: stream.subarray(KEY_BYTES),
    authOf: (mac: Buffer, sealed: Buffer) =>
      sha3_256(secrets.join(T_AUTH, verify, id, B, Y, X, mac, lengthOf(sealed), sealed, AUTH_SUFFIX)),
  };
}

/** The prefix that ENCAP adds. */
function lengthOf(bytes: Buffer): Buffer {
  return new Writer().u32(0).u32(bytes.length).finish();
}

function tweak(purpose: string): Buffer {
  const text = Buffer.from(`${NAME}:${purpose}`);
  return Buffer.concat([lengthOf(text), text]);
}

import { secretsEqual } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { aesCtr, shake256 } from '../crypto/digests.ts';
import { portablePrimitives, Secrets } from '../crypto/handshakes/primitives.ts';
import { CURVE_KEY_BYTES } from '../crypto/raw-keys.ts';
import { type X25519KeyPair, x25519KeyPair } from '../crypto/x25519.ts';
import { PeerError } from '../errors.ts';
import { MAC_BYTES, mac } from './mac.ts';

const PROTOID = 'tor-hs-ntor-curve25519-sha3-256-1';
const T_ENCRYPT = `${PROTOID}:hs_key_extract`;
const T_VERIFY = `${PROTOID}:hs_verify`;
const T_MAC = `${PROTOID}:hs_mac`;
const M_EXPAND = `${PROTOID}:hs_key_expand`;
const AES_KEY_BYTES = 32;
/** Two SHA3-256 digest seeds, then two AES-256 keys. */
const KEY_STREAM_BYTES = 128;

/** What sealing adds to an introduction: the client's key and the MAC. */
export const SEAL_BYTES = CURVE_KEY_BYTES + MAC_BYTES;

/** The public values that both ends know beforehand. */
export interface IntroKeys {
  readonly authKey: Buffer;
  readonly encKey: Buffer;
  readonly subcredential: Buffer;
}

export interface ServiceKeys extends IntroKeys {
  readonly encSecret: Buffer;
  /** Those of Onionbalance frontends, with which a client may have sealed its introduction instead. */
  readonly otherSubcredentials?: readonly Buffer[];
}

export interface ClientIntroduction {
  /** The whole of INTRODUCE1. */
  readonly request: Buffer;
  /** Checks the body of RENDEZVOUS2, and gives the key stream of the hop to the service. */
  finish(reply: Buffer): Buffer;
  /** Wipes the secrets of a handshake that will not be finished. */
  abandon(): void;
}

/** The MAC covers `header`, which stays in the clear. */
export function startHsNtor(
  keys: IntroKeys,
  header: Buffer,
  plaintext: Buffer,
  own: X25519KeyPair = x25519KeyPair(),
): ClientIntroduction {
  const secrets = new Secrets(portablePrimitives());
  secrets.hold(own.secret);
  const introSecret = secrets.agree(own, keys.encKey);
  const { cipherKey, macKey } = sealingKeys(secrets, keys, introSecret, own.publicKey);
  const sealed = Buffer.concat([header, own.publicKey, aesCtr(cipherKey, plaintext)]);
  let isOver = false;
  return {
    request: Buffer.concat([sealed, mac(macKey, sealed)]),
    abandon() {
      isOver = true;
      secrets.wipeAfter(() => {});
    },
    finish: (reply) =>
      secrets.wipeAfter(() => {
        // Anyone could answer for a secret that has been wiped to zero.
        if (isOver) throw new PeerError('an answer to an introduction that is over');
        isOver = true;
        const reader = new Reader(reply);
        const serviceKey = reader.take(CURVE_KEY_BYTES);
        const shared = secrets.join(secrets.agree(own, serviceKey), introSecret);
        const { proof, seed } = conclude(secrets, keys, shared, own.publicKey, serviceKey);
        if (!secretsEqual(proof, reader.take(MAC_BYTES))) throw new PeerError('the service failed to authenticate');
        return expandSeed(seed);
      }),
  };
}

/** `headerBytes` is how much of the INTRODUCE2 `request` is in the clear. */
export function answerHsNtor(
  keys: ServiceKeys,
  request: Buffer,
  headerBytes: number,
  own?: X25519KeyPair,
): { plaintext: Buffer; reply: Buffer; keyStream: Buffer } {
  const secrets = new Secrets(portablePrimitives());
  return secrets.wipeAfter(() => {
    const reader = new Reader(request, headerBytes);
    const clientKey = reader.take(CURVE_KEY_BYTES);
    const ciphertext = reader.take(reader.remaining - MAC_BYTES);
    const introSecret = secrets.agree({ secret: keys.encSecret, publicKey: keys.encKey }, clientKey);
    const [sealed, tag] = [request.subarray(0, -MAC_BYTES), reader.rest()];
    // All are tried, so that the time taken does not tell which address the client asked for.
    const [match] = [keys.subcredential, ...(keys.otherSubcredentials ?? [])]
      .map((subcredential) => sealingKeys(secrets, { ...keys, subcredential }, introSecret, clientKey))
      .filter(({ macKey }) => secretsEqual(mac(macKey, sealed), tag));
    if (!match) throw new PeerError('the introduction has a bad MAC');
    // Made only now, so that a forged request costs one curve operation and not three.
    const ephemeral = own ?? x25519KeyPair();
    secrets.hold(ephemeral.secret);
    const shared = secrets.join(secrets.agree(ephemeral, clientKey), introSecret);
    const { proof, seed } = conclude(secrets, keys, shared, clientKey, ephemeral.publicKey);
    const reply = Buffer.concat([ephemeral.publicKey, proof]);
    return { plaintext: aesCtr(match.cipherKey, ciphertext), reply, keyStream: expandSeed(seed) };
  });
}

function sealingKeys(secrets: Secrets, keys: IntroKeys, introSecret: Buffer, clientKey: Buffer) {
  const input = [introSecret, keys.authKey, clientKey, keys.encKey, PROTOID, T_ENCRYPT, M_EXPAND, keys.subcredential];
  const stream = secrets.hold(shake256(AES_KEY_BYTES + MAC_BYTES, ...input));
  return { cipherKey: stream.subarray(0, AES_KEY_BYTES), macKey: stream.subarray(AES_KEY_BYTES) };
}

function conclude(secrets: Secrets, keys: IntroKeys, shared: Buffer, clientKey: Buffer, serviceKey: Buffer) {
  const { authKey, encKey } = keys;
  const input = secrets.join(shared, authKey, encKey, clientKey, serviceKey, Buffer.from(PROTOID));
  const verify = secrets.hold(mac(input, T_VERIFY));
  const authInput = secrets.join(verify, authKey, encKey, serviceKey, clientKey, Buffer.from(`${PROTOID}Server`));
  return { proof: mac(authInput, T_MAC), seed: secrets.hold(mac(input, T_ENCRYPT)) };
}

function expandSeed(seed: Buffer): Buffer {
  return shake256(KEY_STREAM_BYTES, seed, M_EXPAND);
}

import { PeerError } from '../../errors.ts';
import type { X25519KeyPair } from '../x25519.ts';
import { BASE_POINT, type Factors, keyAt, type Primitives, refuseZero, Secrets } from './primitives.ts';

/** An ntor or ntor-v3 request that has been read, and waits for its three curve products. */
export interface PendingRequest<Answer> {
  readonly onionKey: X25519KeyPair;
  readonly clientKey: Buffer;
  /** The relay's ephemeral public key, then the client's key times that secret and times the onion secret. */
  answer(secrets: Secrets, Y: Buffer, Xy: Buffer, Xb: Buffer): Answer;
}

const PRODUCTS_EACH = 3;

/** Onion keys are published, so which of them we hold is no secret, and a wrong one is refused before any work. */
export function findOnionKey(keys: readonly X25519KeyPair[], publicKey: Buffer): X25519KeyPair {
  const key = keys.find((candidate) => candidate.publicKey.equals(publicKey));
  if (!key) throw new PeerError('handshake for an unknown onion key');
  return key;
}

/**
 * Does the curve work of many requests in one call, which fills the CPU's vector lanes. `random` holds an ephemeral
 * secret for each request, and is wiped. Each function returned must be called: it answers or throws, and then wipes.
 */
export function multiplyTogether<Answer>(
  primitives: Primitives,
  requests: readonly PendingRequest<Answer>[],
  random: Buffer,
): (() => Answer)[] {
  const pairs: Factors[] = [];
  for (const [index, { onionKey, clientKey }] of requests.entries()) {
    const y = keyAt(random, index);
    pairs.push([y, BASE_POINT], [y, clientKey], [onionKey.secret, clientKey]);
  }
  const products = primitives.x25519(pairs);
  random.fill(0);
  return requests.map((request, index) => () => {
    const secrets = new Secrets(primitives);
    const product = (offset: number) => secrets.hold(keyAt(products, PRODUCTS_EACH * index + offset));
    const [Y, Xy, Xb] = [product(0), product(1), product(2)];
    return secrets.wipeAfter(() => request.answer(secrets, Y, refuseZero(Xy), refuseZero(Xb)));
  });
}

import { randomBytes } from 'node:crypto';
import { wipe } from '../../crypto/digests.ts';
import { ExpandedKey } from '../../crypto/expanded-key.ts';
import { PeerError } from '../../errors.ts';
import { MINUTE_MS } from '../../util/time.ts';
import { blindingParameter, blindSecretKey, type PeriodIdentity, subcredentialOf } from '../blinding.ts';
import type { Epoch } from '../epochs.ts';
import { revisionCounter } from '../revision.ts';
import { decryptLayer, encryptLayer } from './cipher.ts';
import { type DescriptorContent, formatInnerLayer, parseInnerLayer } from './inner.ts';
import { DESCRIPTOR_COOKIE_BYTES, formatMiddleLayer, parseMiddleLayer } from './middle.ts';
import { signOuterLayer, verifyOuterLayer } from './outer.ts';

export interface DescriptorOrder extends DescriptorContent {
  /** The service's expanded Ed25519 key. */
  readonly identitySecret: Buffer;
  readonly identity: Buffer;
  /** The seed of the descriptor signing key, which lasts for the time period. */
  readonly signingSeed: Buffer;
  readonly epoch: Epoch;
  /** X25519 public keys. With none, whoever knows the address can read the descriptor. */
  readonly clients: readonly Buffer[];
  /** The new revision counter is above this, even if the clock has gone back. */
  readonly lastRevision: bigint;
  readonly nowMs: number;
}

export interface DescriptorQuery extends PeriodIdentity {
  readonly text: Buffer;
  readonly clientSecret?: Buffer | undefined;
  readonly nowMs: number;
}

export interface OpenedDescriptor {
  readonly revision: bigint;
  readonly expiresMs: number;
  /** Undefined if the service has not authorised us. */
  readonly content: DescriptorContent | undefined;
}

export function buildOnionDescriptor(order: DescriptorOrder): { text: string; revision: bigint } {
  const { identity, epoch, clients, nowMs } = order;
  const blinded = blindSecretKey(order.identitySecret, blindingParameter(identity, epoch.period));
  const signer = ExpandedKey.generate(order.signingSeed);
  const cookie = randomBytes(DESCRIPTOR_COOKIE_BYTES);
  try {
    const timed = revisionCounter(blinded, nowMs - epoch.startedMs);
    const revision = timed > order.lastRevision ? timed : order.lastRevision + 1n;
    const subcredential = subcredentialOf(identity, blinded.publicKey);
    const secret = { blindedKey: blinded.publicKey, subcredential, revision };
    const encrypted = encryptLayer(
      { ...secret, layer: 'encrypted', cookie: clients.length > 0 ? cookie : undefined },
      formatInnerLayer(order, signer, nowMs),
    );
    const middle = formatMiddleLayer({ subcredential, clients, cookie, encrypted });
    const superencrypted = encryptLayer({ ...secret, layer: 'superencrypted' }, middle);
    return { text: signOuterLayer({ blinded, signer }, { revision, superencrypted, nowMs }), revision };
  } finally {
    blinded.wipe();
    signer.wipe();
    wipe(cookie);
  }
}

/** Throws a PeerError unless the text is a valid descriptor of this service and time period. */
export function openOnionDescriptor(query: DescriptorQuery): OpenedDescriptor {
  const { blindedKey, subcredential, nowMs } = query;
  const outer = verifyOuterLayer(query.text, nowMs);
  if (!outer.blindedKey.equals(blindedKey)) throw new PeerError('the descriptor is for another service or time period');
  const secret = { blindedKey, subcredential, revision: outer.revision };
  const middle = decryptLayer({ ...secret, layer: 'superencrypted' }, outer.superencrypted);
  if (!middle) throw new PeerError('the first layer of the descriptor does not decrypt');
  const { encrypted, cookie } = parseMiddleLayer(middle, subcredential, query.clientSecret);
  const inner = decryptLayer({ ...secret, layer: 'encrypted', cookie }, encrypted);
  return {
    revision: outer.revision,
    expiresMs: Math.min(outer.certExpiresMs, nowMs + outer.lifetimeMinutes * MINUTE_MS),
    content: inner && parseInnerLayer(inner, outer.signingKey, nowMs),
  };
}

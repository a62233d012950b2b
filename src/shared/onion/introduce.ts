import { randomBytes } from 'node:crypto';
import { NO_BYTES } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { readExtensions, writeExtensions } from '../cells/extensions.ts';
import { readLinkSpecifiers, writeLinkSpecifiers } from '../cells/link-specifiers.ts';
import { CURVE_KEY_BYTES } from '../crypto/raw-keys.ts';
import { PeerError } from '../errors.ts';
import type { RelayTarget } from '../relay-target.ts';
import { readAuthKey, writeAuthKey } from './establish-intro.ts';
import {
  answerHsNtor,
  type ClientIntroduction,
  type IntroKeys,
  SEAL_BYTES,
  type ServiceKeys,
  startHsNtor,
} from './hs-ntor.ts';

export const COOKIE_BYTES = 20;
export const LEGACY_KEY_ID_BYTES = 20;
export const IntroduceStatus = { RELAYED: 0, UNKNOWN_SERVICE: 1, MALFORMED: 2 } as const;

const CONGESTION_REQUEST = 1;
const KEY_IS_NTOR = 1;
/** C tor's sizes, so that the relays in between cannot tell us from it. */
const PADDED_INTRODUCE1_BYTES = 246 + SEAL_BYTES;
const PADDED_RENDEZVOUS1_BYTES = 168;

/** A relay as descriptors and introductions name it. */
export interface NamedRelay extends RelayTarget {
  readonly ntorKey: Buffer;
}

/** What a client asks of a service. */
interface Invitation {
  readonly cookie: Buffer;
  readonly rendezvousPoint: NamedRelay;
  readonly wantsCongestionControl: boolean;
}

export interface AcceptedInvitation extends Invitation {
  readonly rendezvous1: Buffer;
  readonly keyStream: Buffer;
}

export function startIntroduction(keys: IntroKeys, invitation: Invitation): ClientIntroduction {
  const header = writeAuthKey(new Writer().bytes(Buffer.alloc(LEGACY_KEY_ID_BYTES)), keys.authKey).u8(0);
  const extensions = new Map(invitation.wantsCongestionControl ? [[CONGESTION_REQUEST, NO_BYTES]] : []);
  const secret = writeExtensions(new Writer().bytes(invitation.cookie), extensions);
  writeLinkSpecifiers(secret.u8(KEY_IS_NTOR).sized16(invitation.rendezvousPoint.ntorKey), invitation.rendezvousPoint);
  secret.bytes(Buffer.alloc(Math.max(0, PADDED_INTRODUCE1_BYTES - header.length - SEAL_BYTES - secret.length)));
  return startHsNtor(keys, header.finish(), secret.finish());
}

/** The part of INTRODUCE1 and INTRODUCE2 that is in the clear. */
export function parseIntroduceHeader(body: Buffer): { authKey: Buffer; headerBytes: number } {
  const reader = new Reader(body);
  if (reader.take(LEGACY_KEY_ID_BYTES).some(Boolean)) throw new PeerError('the introduction names a legacy key');
  const authKey = readAuthKey(reader);
  readExtensions(reader);
  if (reader.remaining === 0) throw new PeerError('the introduction has no encrypted part');
  return { authKey, headerBytes: reader.offset };
}

export function acceptIntroduction(keys: ServiceKeys, body: Buffer): AcceptedInvitation {
  const { authKey, headerBytes } = parseIntroduceHeader(body);
  if (!authKey.equals(keys.authKey)) throw new PeerError('the introduction is for another introduction point');
  const { plaintext, reply, keyStream } = answerHsNtor(keys, body, headerBytes);
  const reader = new Reader(plaintext);
  const cookie = reader.take(COOKIE_BYTES);
  const wantsCongestionControl = readExtensions(reader).has(CONGESTION_REQUEST);
  if (reader.u8() !== KEY_IS_NTOR || reader.u16() !== CURVE_KEY_BYTES) {
    throw new PeerError('the rendezvous point has no ntor key');
  }
  const ntorKey = reader.take(CURVE_KEY_BYTES);
  const rendezvousPoint = { ...readLinkSpecifiers(reader), ntorKey };
  const padding = randomBytes(PADDED_RENDEZVOUS1_BYTES - COOKIE_BYTES - reply.length);
  const rendezvous1 = Buffer.concat([cookie, reply, padding]);
  return { cookie, rendezvousPoint, wantsCongestionControl, keyStream, rendezvous1 };
}

export function encodeIntroduceAck(status: number): Buffer {
  return new Writer().u16(status).u8(0).finish();
}

export function parseIntroduceAck(body: Buffer): number {
  return new Reader(body).u16();
}

import { randomBytes } from 'node:crypto';
import { NO_BYTES } from '../../bytes/encoding.ts';
import { Reader } from '../../bytes/reader.ts';
import { Writer } from '../../bytes/writer.ts';
import { type Extensions, readExtensions, writeExtensions } from '../../cells/extensions.ts';
import { PeerError } from '../../errors.ts';
import { CURVE_KEY_BYTES } from '../raw-keys.ts';
import type { X25519KeyPair } from '../x25519.ts';
import {
  type CipherName,
  type ClientHandshake,
  type HandshakeAnswer,
  type HopKeys,
  KEY_STREAM_BYTES,
} from './hop-keys.ts';
import { readRequest, sealRequest } from './ntor-v3-core.ts';
import { type Primitives, Secrets } from './primitives.ts';
import type { PendingRequest } from './responder.ts';

const verification = Buffer.from('circuit extend');
const Extension = { CONGESTION_REQUEST: 1, CONGESTION_RESPONSE: 2, SUBPROTOCOLS: 3 } as const;
/** Relay=6, the only subprotocol that can be requested. */
const CGO = 0x0206;

interface NtorV3Wishes {
  /** The consensus's `cc_sendme_inc` to ask for congestion control; undefined to do without. */
  readonly sendmeIncrement: number | undefined;
  /** CGO needs congestion control. */
  readonly cipher: CipherName;
}

interface NtorV3Relay {
  readonly ed25519Id: Buffer;
  readonly ntorKeys: readonly X25519KeyPair[];
  /** Undefined while congestion control is switched off. */
  readonly sendmeIncrement: number | undefined;
}

export function startNtorV3(
  primitives: Primitives,
  { ed25519Id, ntorKey }: { readonly ed25519Id: Buffer; readonly ntorKey: Buffer },
  wishes: NtorV3Wishes,
): ClientHandshake {
  const extensions = new Map<number, Buffer>();
  if (wishes.sendmeIncrement !== undefined) extensions.set(Extension.CONGESTION_REQUEST, NO_BYTES);
  if (wishes.cipher === 'cgo') extensions.set(Extension.SUBPROTOCOLS, new Writer().u16(CGO).finish());
  const secrets = new Secrets(primitives);
  const inputs = { secrets, ed25519Id, verification, ephemeralSecret: randomBytes(CURVE_KEY_BYTES) };
  const { request, openReply } = sealRequest(inputs, ntorKey, writeExtensions(new Writer(), extensions).finish());
  const finish = (reply: Buffer): HopKeys => {
    const { message, keyStream } = openReply(reply);
    return hopKeys(keyStream, wishes.cipher, grantedIncrement(readExtensions(new Reader(message)), wishes));
  };
  return { request, finish: (reply) => secrets.wipeAfter(() => finish(reply)) };
}

export function readNtorV3(relay: NtorV3Relay, request: Buffer): PendingRequest<HandshakeAnswer> {
  return readRequest(relay, verification, request, (message, sealReply) => {
    const asked = readExtensions(new Reader(message));
    const sendmeIncrement = asked.has(Extension.CONGESTION_REQUEST) ? relay.sendmeIncrement : undefined;
    const cipher = requestedCipher(asked.get(Extension.SUBPROTOCOLS) ?? NO_BYTES);
    if (cipher === 'cgo' && sendmeIncrement === undefined) throw new PeerError('CGO without congestion control');
    const granted = new Map<number, Buffer>();
    if (sendmeIncrement !== undefined) granted.set(Extension.CONGESTION_RESPONSE, Buffer.from([sendmeIncrement]));
    const { reply, keyStream } = sealReply(writeExtensions(new Writer(), granted).finish());
    return { ...hopKeys(keyStream, cipher, sendmeIncrement), reply };
  });
}

function hopKeys(stream: Buffer, cipher: CipherName, sendmeIncrement: number | undefined): HopKeys {
  return { keyStream: Buffer.from(stream.subarray(0, KEY_STREAM_BYTES[cipher])), cipher, sendmeIncrement };
}

function requestedCipher(subprotocols: Buffer): CipherName {
  const reader = new Reader(subprotocols);
  while (reader.remaining > 0) {
    if (reader.u16() !== CGO) throw new PeerError('request for a subprotocol that cannot be negotiated');
  }
  return subprotocols.length > 0 ? 'cgo' : 'tor1';
}

function grantedIncrement(extensions: Extensions, wishes: NtorV3Wishes): number | undefined {
  const response = extensions.get(Extension.CONGESTION_RESPONSE);
  if (!response) {
    if (wishes.cipher === 'cgo') throw new PeerError('the relay took CGO without congestion control');
    return undefined;
  }
  if (wishes.sendmeIncrement === undefined) throw new PeerError('congestion control that was not asked for');
  const increment = new Reader(response).u8();
  // The relay's consensus may be one step from ours.
  if (increment === 0 || Math.abs(increment - wishes.sendmeIncrement) > 1) {
    throw new PeerError(`unacceptable SENDME increment ${increment}`);
  }
  return increment;
}

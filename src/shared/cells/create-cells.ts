import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { ipFromBytes } from '../policy/address.ts';
import type { RelayTarget } from '../relay-target.ts';
import { HandshakeType } from './constants.ts';
import { readLinkSpecifiers, writeLinkSpecifiers } from './link-specifiers.ts';

export const TAP_REQUEST_BYTES = 186;
export const TAP_REPLY_BYTES = 148;
export const FAST_REQUEST_BYTES = 20;

export interface OnionSkin {
  readonly type: number;
  readonly data: Buffer;
}

export interface ExtendRequest {
  readonly target: RelayTarget;
  readonly skin: OnionSkin;
}

export function encodeCreate2({ type, data }: OnionSkin): Buffer {
  return new Writer().u16(type).sized16(data).finish();
}

export function parseCreate2(body: Buffer): OnionSkin {
  return readSkin(new Reader(body));
}

/** The body of CREATED2, and of EXTENDED2. */
export function encodeCreated2(reply: Buffer): Buffer {
  return new Writer().sized16(reply).finish();
}

export function parseCreated2(body: Buffer): Buffer {
  const reader = new Reader(body);
  return reader.take(reader.u16());
}

export function encodeExtend2({ target, skin }: ExtendRequest): Buffer {
  return writeLinkSpecifiers(new Writer(), target).bytes(encodeCreate2(skin)).finish();
}

export function parseExtend2(body: Buffer): ExtendRequest {
  const reader = new Reader(body);
  return { target: readLinkSpecifiers(reader), skin: readSkin(reader) };
}

/** The obsolete EXTEND, which carries TAP to an IPv4 address. */
export function parseExtend(body: Buffer): ExtendRequest {
  const reader = new Reader(body);
  const endpoint = { host: ipFromBytes(reader.take(4)), port: reader.u16() };
  const skin = { type: HandshakeType.TAP, data: reader.take(TAP_REQUEST_BYTES) };
  return { target: { orPorts: [endpoint], rsaId: reader.take(20) }, skin };
}

function readSkin(reader: Reader): OnionSkin {
  return { type: reader.u16(), data: reader.take(reader.u16()) };
}

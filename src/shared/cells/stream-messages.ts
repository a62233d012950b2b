import { NO_BYTES } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { formatEndpoint, ipFromBytes, ipToBytes, isIpv6, parseIp, parsePort } from '../policy/address.ts';
import { EndReason } from './constants.ts';
import { addressOfType, writeAddress } from './link-cells.ts';

export const BeginFlag = { IPV6_OK: 1, IPV4_NOT_OK: 2, IPV6_PREFERRED: 4 } as const;

export interface Begin {
  /** A lower-case name, a canonical IP address, or empty toward an onion service. */
  readonly host: string;
  readonly port: number;
  readonly flags: number;
}

export interface AddressAnswer {
  readonly address: string;
  readonly ttl: number;
}

export type ResolvedAnswer =
  | { readonly kind: 'address' | 'name'; readonly value: string; readonly ttl: number }
  | { readonly kind: 'transient' | 'permanent' };

const ANSWER_NAME = 0;
const ANSWER_TRANSIENT = 0xf0;
const ANSWER_PERMANENT = 0xf1;

export function encodeBegin(begin: Begin): Buffer {
  const writer = new Writer().bytes(Buffer.from(formatEndpoint(begin), 'latin1')).u8(0);
  return (begin.flags === 0 ? writer : writer.u32(begin.flags)).finish();
}

export function parseBegin(body: Buffer): Begin {
  const reader = new Reader(body);
  const [, hostText, portText = ''] = /^(\[[^\]]*\]|[^:[\]]*):(\d+)$/.exec(reader.untilNul().toString('latin1')) ?? [];
  const port = parsePort(portText);
  if (hostText === undefined || !port) throw new PeerError('BEGIN has a bad address or port');
  const host = parseIp(hostText) ?? hostText.toLowerCase();
  if (host.startsWith('[')) throw new PeerError('BEGIN has a bad IPv6 address');
  return { host, port, flags: reader.remaining >= 4 ? reader.u32() : 0 };
}

export function encodeConnected(answer?: AddressAnswer): Buffer {
  if (!answer) return NO_BYTES;
  const writer = isIpv6(answer.address) ? new Writer().u32(0).u8(6) : new Writer();
  return writer.bytes(ipToBytes(answer.address)).u32(answer.ttl).finish();
}

export function parseConnected(body: Buffer): AddressAnswer | undefined {
  if (body.length === 0) return undefined;
  const reader = new Reader(body);
  let address = reader.take(4);
  if (!address.some(Boolean)) {
    if (reader.remaining < 17 || reader.u8() !== 6) return undefined;
    address = reader.take(16);
  }
  return withTtl(address, reader);
}

/** With EXITPOLICY, `refused` tells the client which address the name had. */
export function encodeEnd(reason: number, refused?: AddressAnswer): Buffer {
  const writer = new Writer().u8(reason);
  return (refused ? writer.bytes(ipToBytes(refused.address)).u32(refused.ttl) : writer).finish();
}

export function parseEnd(body: Buffer): { reason: number; refused: AddressAnswer | undefined } {
  const reader = new Reader(body);
  const code = body.length > 0 ? reader.u8() : EndReason.MISC;
  const reason = code >= EndReason.MISC && code <= EndReason.NOTDIRECTORY ? code : EndReason.MISC;
  if (reason !== EndReason.EXITPOLICY || reader.remaining < 4) return { reason, refused: undefined };
  return { reason, refused: withTtl(reader.take(reader.remaining >= 16 ? 16 : 4), reader) };
}

export function encodeResolve(name: string): Buffer {
  return Buffer.from(`${name}\0`, 'latin1');
}

export function parseResolve(body: Buffer): string {
  const end = body.indexOf(0);
  return body.toString('latin1', 0, end < 0 ? body.length : end).toLowerCase();
}

export function encodeResolved(answers: readonly ResolvedAnswer[]): Buffer {
  const writer = new Writer();
  for (const answer of answers) {
    if (answer.kind === 'address') writeAddress(writer, answer.value);
    else if (answer.kind === 'name') writer.u8(ANSWER_NAME).sized8(Buffer.from(answer.value, 'latin1'));
    else
      writer
        .u8(answer.kind === 'transient' ? ANSWER_TRANSIENT : ANSWER_PERMANENT)
        .sized8(Buffer.from('Error resolving hostname'));
    writer.u32('ttl' in answer ? answer.ttl : 0);
  }
  return writer.finish();
}

/** Answers of unknown types are left out. */
export function parseResolved(body: Buffer): ResolvedAnswer[] {
  const answers: ResolvedAnswer[] = [];
  for (const reader = new Reader(body); reader.remaining > 0; ) {
    const type = reader.u8();
    const value = reader.take(reader.u8());
    const ttl = reader.u32();
    const address = addressOfType(type, value);
    if (address) answers.push({ kind: 'address', value: address, ttl });
    else if (type === ANSWER_NAME) answers.push({ kind: 'name', value: value.toString('latin1'), ttl });
    else if (type === ANSWER_TRANSIENT) answers.push({ kind: 'transient' });
    else if (type === ANSWER_PERMANENT) answers.push({ kind: 'permanent' });
  }
  return answers;
}

function withTtl(address: Buffer, reader: Reader): AddressAnswer {
  return { address: ipFromBytes(address), ttl: reader.remaining >= 4 ? reader.u32() : 0 };
}

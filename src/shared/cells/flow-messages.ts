import { Reader } from '../bytes/reader.ts';
import { write16 } from '../bytes/unchecked.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';

export function encodeSendme(tag: Buffer): Buffer {
  // Not with a Writer, since there is one for every 31 cells. The version, and a length of two bytes.
  const body = Buffer.allocUnsafe(3 + tag.length);
  body[0] = 1;
  write16(body, 1, tag.length);
  for (let at = 0; at < tag.length; at++) body[3 + at] = tag[at] as number;
  return body;
}

/** The tag of a circuit SENDME; undefined for version 0, which has none. */
export function parseSendme(body: Buffer): Buffer | undefined {
  const reader = new Reader(body);
  const version = body.length === 0 ? 0 : reader.u8();
  if (version > 1) throw new PeerError(`SENDME version ${version}`);
  return version === 0 ? undefined : reader.take(reader.u16());
}

export function encodeXoff(): Buffer {
  return Buffer.of(0);
}

/** The rate is in thousands of bytes per second; 0 is unlimited. */
export function encodeXon(rate: number): Buffer {
  return new Writer().u8(0).u32(rate).finish();
}

export function parseXon(body: Buffer): number {
  const reader = new Reader(body);
  if (reader.u8() !== 0) throw new PeerError('XON of an unknown version');
  return reader.u32();
}

export const ConfluxUx = {
  NO_OPINION: 0,
  MIN_LATENCY: 1,
  LOW_MEM_LATENCY: 2,
  HIGH_THROUGHPUT: 3,
  LOW_MEM_THROUGHPUT: 4,
} as const;

/** The body of CONFLUX_LINK and of CONFLUX_LINKED. */
export interface ConfluxLink {
  readonly nonce: Buffer;
  readonly lastSent: number;
  readonly lastReceived: number;
  readonly ux: number;
}

export function encodeConfluxLink({ nonce, lastSent, lastReceived, ux }: ConfluxLink): Buffer {
  return new Writer().u8(1).bytes(nonce).u64(lastSent).u64(lastReceived).u8(ux).finish();
}

export function parseConfluxLink(body: Buffer): ConfluxLink {
  const reader = new Reader(body);
  if (reader.u8() !== 1) throw new PeerError('conflux link of an unknown version');
  // Numbers beyond 2^53 lose precision, but are far above any that a set accepts.
  const link = {
    nonce: reader.take(32),
    lastSent: Number(reader.u64()),
    lastReceived: Number(reader.u64()),
    ux: reader.u8(),
  };
  if (link.ux > ConfluxUx.LOW_MEM_THROUGHPUT) throw new PeerError('conflux link asks for an unknown algorithm');
  return link;
}

export function encodeConfluxSwitch(delta: number): Buffer {
  return new Writer().u32(delta).finish();
}

export function parseConfluxSwitch(body: Buffer): number {
  return new Reader(body).u32();
}

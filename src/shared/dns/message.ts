// DNS messages: RFC 1035, section 4. EDNS: RFC 6891.
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { PeerError } from '../errors.ts';
import { ipFromBytes } from '../policy/address.ts';

export const DnsCode = {
  OK: 0,
  MALFORMED: 1,
  SERVER_FAILURE: 2,
  NO_SUCH_NAME: 3,
  NOT_IMPLEMENTED: 4,
  REFUSED: 5,
} as const;
export const DnsFlag = {
  RESPONSE: 0x8000,
  OPCODE: 0x7800,
  AUTHORITATIVE: 0x0400,
  TRUNCATED: 0x0200,
  RECURSION_DESIRED: 0x0100,
  RECURSION_AVAILABLE: 0x0080,
  CODE: 0x000f,
} as const;
export const DnsType = { A: 1, NS: 2, CNAME: 5, PTR: 12, AAAA: 28, OPT: 41 } as const;
export const CLASS_INTERNET = 1;
export const HEADER_BYTES = 12;
export const POINTER = 0xc000;

const MAX_LABEL_BYTES = 63;
const MAX_NAME_LENGTH = 253;
/** What fits any path without fragments, which are easier to forge than whole datagrams. */
const EDNS_PAYLOAD_BYTES = 1232;
/** These three bound the work that one answer can cause. */
const MAX_POINTERS = 16;
const MAX_RECORDS = 64;
const MAX_ALIASES = 16;
const ADDRESS_BYTES: Readonly<Record<number, number>> = { [DnsType.A]: 4, [DnsType.AAAA]: 16 };

export interface DnsQuestion {
  /** Without a final dot, so the root is the empty name. */
  readonly name: string;
  readonly type: number;
}

/** The part of a response that says which query it answers. */
export interface DnsResponse {
  readonly id: number;
  readonly flags: number;
  /** A server that refuses a query, or cannot read it, may leave this out. */
  readonly question: DnsQuestion | undefined;
  readonly answerCount: number;
  readonly answersAt: number;
  readonly bytes: Buffer;
}

interface DnsRecord extends DnsQuestion {
  readonly ttl: number;
  readonly value: string;
}

export function isEncodableName(name: string): boolean {
  const fits = (label: string): boolean => label.length > 0 && label.length <= MAX_LABEL_BYTES;
  return name.length <= MAX_NAME_LENGTH && name.split('.').every(fits);
}

export function encodeName(name: string): Buffer {
  const writer = new Writer();
  for (const label of name.split('.')) if (label) writer.sized8(Buffer.from(label, 'latin1'));
  return writer.u8(0).finish();
}

/** Pointers are followed only if the whole `message` is given. A dot inside a label would read as two, so it is refused. */
export function readName(start: Reader, message?: Buffer): string {
  let reader = start;
  let name = '';
  let pointers = 0;
  for (let length = reader.u8(); length > 0; length = reader.u8()) {
    if (message && length >= POINTER >> 8) {
      const at = ((length << 8) | reader.u8()) - POINTER;
      if (++pointers > MAX_POINTERS || at < HEADER_BYTES || at >= reader.offset) throw new PeerError('bad pointer');
      reader = new Reader(message, at);
      continue;
    }
    const label = reader.take(length).toString('latin1');
    name = name ? `${name}.${label}` : label;
    if (length > MAX_LABEL_BYTES || label.includes('.') || name.length > MAX_NAME_LENGTH) {
      throw new PeerError('malformed name');
    }
  }
  return name;
}

export function encodeQuery(id: number, { name, type }: DnsQuestion, withEdns: boolean): Buffer {
  const query = new Writer().u16(id).u16(DnsFlag.RECURSION_DESIRED).u16(1).u32(0).u16(Number(withEdns));
  query.bytes(encodeName(name)).u16(type).u16(CLASS_INTERNET);
  if (withEdns) query.u8(0).u16(DnsType.OPT).u16(EDNS_PAYLOAD_BYTES).u32(0).u16(0);
  return query.finish();
}

export function parseResponse(bytes: Buffer): DnsResponse {
  const reader = new Reader(bytes);
  const [id, flags, questions, answerCount] = [reader.u16(), reader.u16(), reader.u16(), reader.u16()];
  reader.skip(HEADER_BYTES - reader.offset);
  if ((flags & (DnsFlag.RESPONSE | DnsFlag.OPCODE)) !== DnsFlag.RESPONSE) throw new PeerError('not a response');
  if (questions > 1) throw new PeerError('more than one question');
  const question = questions === 1 ? { name: readName(reader), type: reader.u16() } : undefined;
  if (question && reader.u16() !== CLASS_INTERNET) throw new PeerError('a question of another class');
  return { id, flags, question, answerCount, answersAt: reader.offset, bytes };
}

/** The addresses or names that answer `question`, by way of any aliases. Records about other names count for nothing. */
export function readAnswers(response: DnsResponse, question: DnsQuestion): { records: string[]; ttl: number } {
  const all = readRecords(response);
  let name = question.name.toLowerCase();
  let ttl = Number.POSITIVE_INFINITY;
  for (let aliases = 0; aliases <= MAX_ALIASES; aliases++) {
    const own = all.filter((record) => record.name === name);
    const found = own.filter(({ type }) => type === question.type);
    if (found.length > 0) {
      return { records: found.map(({ value }) => value), ttl: Math.min(ttl, ...found.map((record) => record.ttl)) };
    }
    const alias = own.find(({ type }) => type === DnsType.CNAME);
    if (!alias) return { records: [], ttl: 0 };
    name = alias.value;
    ttl = Math.min(ttl, alias.ttl);
  }
  throw new PeerError('too many aliases');
}

/** Names come in lower case: a pointer into the question would otherwise show the case that we gave it. */
function readRecords({ bytes, answersAt, answerCount }: DnsResponse): DnsRecord[] {
  const reader = new Reader(bytes, answersAt);
  const records: DnsRecord[] = [];
  for (let index = 0; index < Math.min(answerCount, MAX_RECORDS); index++) {
    const name = readName(reader, bytes).toLowerCase();
    const [type, recordClass, ttl] = [reader.u16(), reader.u16(), reader.u32()];
    const data = reader.nested(reader.u16());
    const addressBytes = ADDRESS_BYTES[type];
    if (recordClass !== CLASS_INTERNET || !(addressBytes || type === DnsType.CNAME || type === DnsType.PTR)) continue;
    const value = addressBytes ? ipFromBytes(data.take(addressBytes)) : readName(data, bytes).toLowerCase();
    data.expectEnd();
    // RFC 2181, section 8: a TTL with its top bit set means zero.
    records.push({ name, type, ttl: ttl < 2 ** 31 ? ttl : 0, value });
  }
  return records;
}

import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { Reader } from '../../../shared/bytes/reader.ts';
import { Writer } from '../../../shared/bytes/writer.ts';
import {
  CLASS_INTERNET,
  DnsCode,
  DnsFlag,
  DnsType,
  encodeName,
  HEADER_BYTES,
  POINTER,
  readName,
} from '../../../shared/dns/message.ts';
import { PeerError } from '../../../shared/errors.ts';
import { ipToBytes } from '../../../shared/policy/address.ts';
import type { Answer } from '../streams/request.ts';

const TYPES = new Map<number, DnsQuestion['type']>([
  [DnsType.A, 'A'],
  [DnsType.PTR, 'PTR'],
  [DnsType.AAAA, 'AAAA'],
]);
const POINTER_TO_QUESTION = POINTER | HEADER_BYTES;
/** The true figure would tell an application how long the exit has had the name in its cache. */
const TTL_SECONDS = 60;

interface DnsQuestion {
  readonly name: string;
  readonly type: 'A' | 'AAAA' | 'PTR';
}

interface DnsQuery {
  readonly id: number;
  readonly flags: number;
  /** The question as it was sent, to be repeated in the reply. */
  readonly echo: Buffer;
  /** What is asked, or the code with which to refuse it. */
  readonly question: DnsQuestion | number;
}

/** Undefined for what must get no reply at all: a response, or less than a header. */
export function parseDnsQuery(datagram: Buffer): DnsQuery | undefined {
  if (datagram.length < HEADER_BYTES) return undefined;
  const reader = new Reader(datagram);
  const [id, flags, questions] = [reader.u16(), reader.u16(), reader.u16()];
  reader.skip(HEADER_BYTES - reader.offset);
  if (flags & DnsFlag.RESPONSE) return undefined;
  if (flags & DnsFlag.OPCODE) return { id, flags, echo: NO_BYTES, question: DnsCode.NOT_IMPLEMENTED };
  try {
    if (questions !== 1) throw new PeerError('not one question');
    const name = readName(reader);
    const type = TYPES.get(reader.u16());
    const question = reader.u16() === CLASS_INTERNET && type ? { name, type } : DnsCode.NOT_IMPLEMENTED;
    return { id, flags, echo: Buffer.from(datagram.subarray(HEADER_BYTES, reader.offset)), question };
  } catch (error) {
    if (error instanceof PeerError) return { id, flags, echo: NO_BYTES, question: DnsCode.MALFORMED };
    throw error;
  }
}

/** A name in `answer` must be a valid host name. */
export function encodeDnsReply({ id, flags, echo }: DnsQuery, code: number, answer?: Answer): Buffer {
  const kept = flags & (DnsFlag.OPCODE | DnsFlag.RECURSION_DESIRED);
  const reply = new Writer().u16(id).u16(DnsFlag.RESPONSE | DnsFlag.RECURSION_AVAILABLE | kept | code);
  reply.u16(echo.length > 0 ? 1 : 0).u16(answer ? 1 : 0);
  reply.u32(0).bytes(echo);
  if (answer) {
    const typeAndClass = echo.subarray(-4);
    const data = answer.type === 'name' ? encodeName(answer.value) : ipToBytes(answer.value);
    reply.u16(POINTER_TO_QUESTION).bytes(typeAndClass).u32(TTL_SECONDS).sized16(data);
  }
  return reply.finish();
}

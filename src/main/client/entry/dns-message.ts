import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { Reader } from '../../../shared/bytes/reader.ts';
import { Writer } from '../../../shared/bytes/writer.ts';
import { PeerError } from '../../../shared/errors.ts';
import { ipToBytes } from '../../../shared/policy/address.ts';
import type { Answer } from '../streams/request.ts';

export const DnsCode = { OK: 0, MALFORMED: 1, SERVER_FAILURE: 2, NO_SUCH_NAME: 3, NOT_IMPLEMENTED: 4 } as const;

const TYPES = new Map<number, DnsQuestion['type']>([
  [1, 'A'],
  [12, 'PTR'],
  [28, 'AAAA'],
]);
const HEADER_BYTES = 12;
const CLASS_INTERNET = 1;
const Flag = { RESPONSE: 0x8000, OPCODE: 0x7800, RECURSION_DESIRED: 0x0100, RECURSION_AVAILABLE: 0x0080 } as const;
const POINTER_TO_QUESTION = 0xc000 | HEADER_BYTES;
const MAX_LABEL_BYTES = 63;
const MAX_NAME_LENGTH = 253;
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
  if (flags & Flag.RESPONSE) return undefined;
  if (flags & Flag.OPCODE) return { id, flags, echo: NO_BYTES, question: DnsCode.NOT_IMPLEMENTED };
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
  const kept = flags & (Flag.OPCODE | Flag.RECURSION_DESIRED);
  const reply = new Writer().u16(id).u16(Flag.RESPONSE | Flag.RECURSION_AVAILABLE | kept | code);
  reply.u16(echo.length > 0 ? 1 : 0).u16(answer ? 1 : 0);
  reply.u32(0).bytes(echo);
  if (answer) {
    const typeAndClass = echo.subarray(-4);
    const data = answer.type === 'name' ? encodeName(answer.value) : ipToBytes(answer.value);
    reply.u16(POINTER_TO_QUESTION).bytes(typeAndClass).u32(TTL_SECONDS).sized16(data);
  }
  return reply.finish();
}

/** The first name in a message has nothing to point back to, so a pointer is malformed too. */
function readName(reader: Reader): string {
  let name = '';
  for (let length = reader.u8(); length > 0; length = reader.u8()) {
    const label = reader.take(length).toString('latin1');
    name = name ? `${name}.${label}` : label;
    if (length > MAX_LABEL_BYTES || label.includes('.') || name.length > MAX_NAME_LENGTH) {
      throw new PeerError('malformed name');
    }
  }
  return name;
}

function encodeName(name: string): Buffer {
  const writer = new Writer();
  for (const label of name.split('.')) if (label) writer.sized8(Buffer.from(label, 'latin1'));
  return writer.u8(0).finish();
}

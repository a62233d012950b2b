import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Writer } from '../../../shared/bytes/writer.ts';
import type { Lab } from '../lab.ts';
import { LOOPBACK } from '../ports.ts';

// RFC 1035, section 4.1.

export const ANSWERED_DOMAIN = 'answered.test';

const HEADER_BYTES = 12;
const TYPE_A = 1;
const CLASS_IN = 1;
const ANSWER_FLAGS = 0x8180;
const POINTER_TO_QUESTION = 0xc000 | HEADER_BYTES;
const ADDRESS = Buffer.of(192, 0, 2, 1);
const TTL_SECONDS = 600;
/** So that a burst of queries does not push out the one that would be answered. The system may allow less. */
const RECEIVE_BUFFER_BYTES = 8 * 2 ** 20;

/** A nameserver that never answers for a name with the label `silent`. Returns the path of a resolv.conf for it. */
export async function startNameserver(lab: Lab): Promise<string> {
  const socket = lab.own(createSocket({ type: 'udp4', recvBufferSize: RECEIVE_BUFFER_BYTES }));
  socket.on('message', (query, from) => {
    const nameEnd = query.indexOf(0, HEADER_BYTES);
    if (nameEnd < 0 || query.length < nameEnd + 5) return;
    if (query.toString('latin1', HEADER_BYTES, nameEnd).toLowerCase().includes('\x06silent')) return;
    const hasAnswer = query.readUInt16BE(nameEnd + 1) === TYPE_A;
    const reply = new Writer().bytes(query.subarray(0, 2)).u16(ANSWER_FLAGS).u16(1).u16(Number(hasAnswer)).u32(0);
    reply.bytes(query.subarray(HEADER_BYTES, nameEnd + 5));
    if (hasAnswer) reply.u16(POINTER_TO_QUESTION).u16(TYPE_A).u16(CLASS_IN).u32(TTL_SECONDS).sized16(ADDRESS);
    socket.send(reply.finish(), from.port, from.address, () => {});
  });
  await once(socket.bind(0, LOOPBACK), 'listening');
  const path = join(lab.folder, 'nameserver.conf');
  writeFileSync(path, `nameserver ${LOOPBACK}:${socket.address().port}\n`);
  return path;
}

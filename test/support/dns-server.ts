import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Reader } from '../../src/shared/bytes/reader.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { ipToBytes } from '../../src/shared/policy/address.ts';

const TYPES = { 1: 'A', 12: 'PTR', 28: 'AAAA' };
const NXDOMAIN = 3;

/**
 * A nameserver on loopback. `zone` maps lower-case names, or `*` for all others, to `{ A, AAAA, PTR, ttl }`, to
 * `{ rcode }`, or to `{ silent: true }`; it may be changed while the server runs. `resolvConf` is a file that names
 * the server, and `queries` collects "TYPE name".
 */
export async function startDnsServer(zone = {}) {
  const socket = createSocket('udp4');
  const queries = [];
  socket.on('message', (query, from) => {
    const reader = new Reader(query, 12);
    const labels = [];
    for (let length = reader.u8(); length > 0; length = reader.u8()) labels.push(reader.take(length).toString());
    const name = labels.join('.').toLowerCase();
    const type = reader.u16();
    queries.push(`${TYPES[type]} ${name}`);
    const entry = zone[name] ?? zone['*'] ?? { rcode: NXDOMAIN };
    if (!entry.silent) socket.send(reply(query.subarray(0, reader.offset + 2), type, entry), from.port, from.address);
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const folder = mkdtempSync(join(tmpdir(), 'ramson-dns-'));
  const resolvConf = join(folder, 'resolv.conf');
  writeFileSync(resolvConf, `nameserver 127.0.0.1:${socket.address().port}\n`);
  const close = () => {
    socket.close();
    rmSync(folder, { recursive: true });
  };
  return { zone, queries, resolvConf, close };
}

function reply(question, type, { rcode = 0, ttl = 600, ...records }) {
  const value = records[TYPES[type]];
  const writer = new Writer().bytes(question.subarray(0, 2)).u16(0x8180 | rcode);
  writer
    .u16(1)
    .u16(Number(value !== undefined))
    .u32(0)
    .bytes(question.subarray(12));
  if (value === undefined) return writer.finish();
  const data = TYPES[type] === 'PTR' ? encodeName(value) : ipToBytes(value);
  return writer.u16(0xc00c).u16(type).u16(1).u32(ttl).sized16(data).finish();
}

function encodeName(name) {
  const writer = new Writer();
  for (const label of name.split('.')) writer.sized8(Buffer.from(label));
  return writer.u8(0).finish();
}

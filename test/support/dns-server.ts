import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Reader } from '../../src/shared/bytes/reader.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { encodeName, readName } from '../../src/shared/dns/message.ts';
import { ipToBytes } from '../../src/shared/policy/address.ts';

const TYPES = { 1: 'A', 2: 'NS', 12: 'PTR', 28: 'AAAA' };
const NXDOMAIN = 3;

/**
 * A nameserver on loopback. `zone` maps lower-case names, or `*` for all others, to `{ A, AAAA, PTR, ttl }`, to
 * `{ rcode }`, or to `{ silent: true }`; it may be changed while the server runs. `resolvConf` is a file that names
 * the server, and `queries` collects "TYPE name". `seen` has more about each query, and is given to `distort`, which
 * turns the honest reply into the messages to send.
 */
export async function startDnsServer(zone = {}) {
  const server = { zone, queries: [], seen: [], distort: (honest, _seen) => [honest] };
  const respond = (query, port, isTcp) => {
    const reader = new Reader(query, 12);
    const [asked, type] = [readName(reader), reader.u16()];
    const name = asked.toLowerCase();
    const seen = { name: asked, port, isTcp, id: query.readUInt16BE(), hasEdns: query.readUInt16BE(10) > 0 };
    server.queries.push(`${TYPES[type]} ${name}`);
    server.seen.push(seen);
    const entry = zone[name] ?? zone['*'] ?? { rcode: NXDOMAIN };
    return entry.silent ? [] : server.distort(reply(query.subarray(0, reader.offset + 2), type, entry), seen);
  };
  const { udp, tcp } = await listenOnBoth();
  udp.on('message', (query, { port, address }) => {
    for (const message of respond(query, port, false)) udp.send(message, port, address);
  });
  tcp.on('connection', (socket) => {
    let held = Buffer.alloc(0);
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      held = Buffer.concat([held, chunk]);
      while (held.length >= 2 && held.length >= 2 + held.readUInt16BE()) {
        const query = held.subarray(2, 2 + held.readUInt16BE());
        held = held.subarray(2 + query.length);
        const messages = respond(query, socket.remotePort, true);
        for (const message of messages) socket.write(new Writer().sized16(message).finish());
      }
    });
  });
  const { port } = udp.address();
  const folder = mkdtempSync(join(tmpdir(), 'ramson-dns-'));
  const resolvConf = join(folder, 'resolv.conf');
  const line = `nameserver 127.0.0.1:${port}\n`;
  writeFileSync(resolvConf, line);
  const close = () => {
    udp.close();
    tcp.close();
    rmSync(folder, { recursive: true });
  };
  const send = (message, toPort) => udp.send(message, toPort, '127.0.0.1');
  return Object.assign(server, { port, line, resolvConf, send, close });
}

async function listenOnBoth() {
  const tcp = createServer();
  await once(tcp.listen(0, '127.0.0.1'), 'listening');
  const udp = createSocket('udp4');
  try {
    await once(udp.bind(tcp.address().port, '127.0.0.1'), 'listening');
    return { udp, tcp };
  } catch (error) {
    udp.close();
    tcp.close();
    if (error.code !== 'EADDRINUSE') throw error;
    return listenOnBoth();
  }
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

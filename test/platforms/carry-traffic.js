// Runs a private network in this process, sends bytes round it, and prints what it found.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { startTestnet } from '../../dist/index.js';
import { loadNative } from '../../dist/shared/native/load.js';

const server = createServer((socket) => socket.on('error', () => {}).pipe(socket));
await once(server.listen(0, '127.0.0.1'), 'listening');
const target = { host: '127.0.0.1', port: server.address().port };

const { kernel, system } = loadNative();
const socket = connect(target);
await once(socket, 'connect');
const figures = new Int32Array(4);
const hasTcpFigures = system.socketFigures(socket._handle.fd, figures) && figures[0] > 0 && figures[2] > 500;
socket.destroy();

const warnings = [];
const network = await startTestnet({
  relays: 4,
  intervalSeconds: 600,
  onLog: ({ severity, message }) => severity !== 'notice' && warnings.push(message),
});
const sent = randomBytes(1 << 20);
const stream = await network.client.connect(target);
stream.write(sent);
let received = Buffer.alloc(0);
for await (const chunk of stream) {
  received = Buffer.concat([received, chunk]);
  if (received.length >= sent.length) break;
}
await network.close();
server.close();

const libc = /\/libc\.so\.6$/m.test(readFileSync('/proc/self/maps', 'latin1')) ? 'glibc' : 'musl';
const isIntact = received.equals(sent);
console.log(JSON.stringify({ arch: process.arch, libc, isNative: kernel.isNative, hasTcpFigures, isIntact, warnings }));

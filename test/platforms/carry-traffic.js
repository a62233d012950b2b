// Sends bytes round a private network from a client with a link thread, and prints what it found. It is given a folder to
// work in. With the torrc of a network it joins that; otherwise it confines itself, and runs a network of its own.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { startNode, startTestnet } from '../../dist/index.js';
import { Sandbox } from '../../dist/main/operator/sandbox/sandbox.js';
import { loadNative } from '../../dist/shared/native/load.js';
import { defaultOptions } from '../../dist/shared/options/options.js';

const server = createServer((socket) => socket.on('error', () => {}).pipe(socket));
await once(server.listen(0, '127.0.0.1'), 'listening');
const target = { host: '127.0.0.1', port: server.address().port };

const { kernel, system } = loadNative();
const socket = connect(target);
await once(socket, 'connect');
const figures = new Int32Array(4);
const hasTcpFigures = system.socketFigures(socket._handle.fd, figures) && figures[0] > 0 && figures[2] > 500;
socket.destroy();

const [folder, joined] = process.argv.slice(2);
const warnings = [];
const onLog = ({ severity, message }) => severity !== 'notice' && warnings.push(message);
if (!joined) {
  const log = { notice() {}, warn: (_, message) => warnings.push(message) };
  const options = { ...defaultOptions(), DataDirectory: folder };
  new Sandbox({ options, torrcPaths: [], calls: system.sandboxCalls(), log });
}
const isConfined = await readFile(import.meta.filename).then(
  () => false,
  ({ code }) => code === 'EACCES',
);

const network = joined
  ? undefined
  : await startTestnet({ relays: 4, intervalSeconds: 600, directory: `${folder}/network`, onLog });
const torrc = [joined ?? network.torrc, `DataDirectory ${folder}/client`, 'SocksPort 0', 'LinkThreads 1'];
const client = await startNode(torrc.join('\n'), { onLog });
await client.ready();
const sent = randomBytes(1 << 20);
const stream = await client.connect(target);
stream.write(sent);
let received = Buffer.alloc(0);
for await (const chunk of stream) {
  received = Buffer.concat([received, chunk]);
  if (received.length >= sent.length) break;
}
await client.close();
await network?.close();
server.close();

const libc = /\/libc\.so\.6$/m.test(readFileSync('/proc/self/maps', 'latin1')) ? 'glibc' : 'musl';
const isIntact = received.equals(sent);
console.log(
  JSON.stringify({
    arch: process.arch,
    libc,
    isNative: kernel.isNative,
    hasTcpFigures,
    isIntact,
    isConfined,
    warnings,
  }),
);

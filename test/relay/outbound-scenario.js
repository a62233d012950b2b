// Runs in a network namespace of its own, from the build, and prints the addresses that a relay connected from.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Lab } from '../../dist/main/lab/lab.js';

const [SOURCE, AUTHORITY, ID] = ['192.0.2.2', '192.0.2.80', 'AB'.repeat(20)];

execFileSync('ip', ['link', 'set', 'lo', 'up']);
for (const address of [SOURCE, AUTHORITY]) execFileSync('ip', ['address', 'add', `${address}/32`, 'dev', 'lo']);

const lab = new Lab();
try {
  const sources = new Map();
  for (const port of [80, 443]) {
    const server = createServer((socket) => {
      sources.set(port, socket.remoteAddress);
      socket.destroy();
    });
    await once(lab.own(server).listen(port, AUTHORITY), 'listening');
  }
  const torrc = [
    'TestingTorNetwork 1',
    `DirAuthority orport=443 v3ident=${ID} ${AUTHORITY}:80 ${ID}`,
    'ORPort 127.0.0.1:9001',
    'SocksPort 0',
    `OutboundBindAddress ${SOURCE}`,
  ];
  const daemon = lab.addDaemon({ name: 'relay', program: 'ramson', torrc });
  daemon.start();
  await daemon.waitUntil('a connection to each port', () => sources.size === 2);
  console.log(JSON.stringify([...sources.values()]));
} finally {
  await lab.close();
}

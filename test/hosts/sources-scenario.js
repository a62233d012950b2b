// Runs in a network namespace of its own, from the build. It dials under each state of the host, and prints the outcomes.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { waitUntil } from '../../dist/main/lab/wait.js';
import { DescriptorReserve } from '../../dist/main/runtime/descriptor-reserve.js';
import { Outbound } from '../../dist/main/runtime/outbound.js';
import { SocketShortage } from '../../dist/main/runtime/socket-shortage.js';
import { loadNative } from '../../dist/shared/native/load.js';
import { parseOptions } from '../../dist/shared/options/parse.js';

const ip = (line) => execFileSync('ip', line.split(' '));
const hostsFrom = (prefix) => [1, 2, 3, 4, 5, 6].map((last) => `${prefix}${last}`);
const [HOSTS, HOSTS6] = [hostsFrom('192.0.2.1'), hostsFrom('2001:db8::1')];
const [SOURCE, SOURCE6] = ['192.0.2.2', '2001:db8::2'];
const { system } = loadNative();

ip('link set lo up');
for (const address of [SOURCE, ...HOSTS]) ip(`address add ${address} dev lo`);
for (const address of [SOURCE6, ...HOSTS6]) ip(`address add ${address} dev lo nodad`);
writeFileSync('/proc/sys/net/ipv4/ip_local_port_range', '61000 61099');
const server = createServer((socket) => socket.on('error', () => {}).end('hello'));
await once(server.listen({ port: 80, host: '::', backlog: 1000 }), 'listening');

async function dial(torrc, hosts, count) {
  const warnings = new Set();
  const shortage = new SocketShortage({ limited: (...args) => warnings.add(args.at(-1)) });
  const reserve = new DescriptorReserve({ system, shortage });
  const outbound = new Outbound({ options: { current: parseOptions(torrc) }, system, shortage, reserve });
  const sockets = Array.from({ length: count }, (_, index) =>
    outbound.connect({ host: hosts[index % hosts.length], port: 80 }, 'exit'),
  );
  const outcomes = {};
  const outcomeOf = (socket) =>
    once(socket, 'connect')
      .then(() => once(socket, 'data'))
      .then(([greeting]) => `${greeting} ${socket.localAddress}`)
      .catch(({ code }) => code);
  for (const outcome of await Promise.all(sockets.map(outcomeOf))) outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  if (sockets.some(({ destroyed }) => destroyed)) await waitUntil('a warning', () => warnings.size > 0, 30_000);
  // A reset leaves no port in TIME_WAIT.
  await Promise.all(sockets.map((socket) => socket.destroyed || once(socket.resetAndDestroy(), 'close')));
  return { outcomes, exhaustions: shortage.counts.ports, warnings: [...warnings] };
}

const bound = `OutboundBindAddress ${SOURCE}\nOutboundBindAddress [${SOURCE6}]`;
const seen = {
  shared: await dial(bound, HOSTS, 300),
  shared6: await dial(bound, HOSTS6, 300),
  exhausted: await dial(bound, HOSTS.slice(0, 1), 110),
  exhausted6: await dial('', HOSTS6.slice(1, 2), 110),
};
ip(`address del ${SOURCE}/32 dev lo`);
seen.lostSource = await dial(bound, HOSTS, 5);
ip('-6 address flush dev lo');
ip('-6 route add default dev lo');
seen.lostSource6 = await dial(bound, HOSTS6, 5);
seen.lostIpv6 = await dial('', HOSTS6, 5);
console.log(JSON.stringify(seen));
process.exit();

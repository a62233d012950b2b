// Runs in a network namespace of its own, from the build, and prints what it saw as JSON.
import { execFile } from 'node:child_process';
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { Lab } from '../../dist/main/lab/lab.js';
import { Network } from '../../dist/main/lab/network.js';

const [APPLICATION, SITE, TRANS_PORT, DNS_PORT] = ['192.0.2.2', '192.0.2.80', 9040, 9053];
const run = (program, ...args) => promisify(execFile)(program, args, { env: { PATH: process.env.PATH } });
const fetchAsApplication = (host) =>
  run('curl', '--disable', '-sS', '--max-time', '60', '--interface', APPLICATION, `http://${host}/`).then(
    ({ stdout }) => stdout,
    ({ code }) => `curl status ${code}`,
  );

await run('ip', 'link', 'set', 'lo', 'up');
for (const address of [APPLICATION, SITE]) await run('ip', 'address', 'add', `${address}/32`, 'dev', 'lo');
await run('ip', 'route', 'add', '10.192.0.0/10', 'dev', 'lo');
await run(
  'nft',
  `add table ip test; add chain ip test out { type nat hook output priority -100; };
   add rule ip test out ip saddr ${APPLICATION} tcp dport 80 redirect to :${TRANS_PORT}`,
);

const lab = new Lab();
try {
  const web = lab.own(createServer((request, response) => response.end(`hello, ${request.socket.remoteAddress}`)));
  await once(web.listen(80, SITE), 'listening');
  const torrc = [
    `TransPort ${TRANS_PORT}`,
    `DNSPort ${DNS_PORT}`,
    'AutomapHostsOnResolve 1',
    'AutomapHostsSuffixes .example',
    'VirtualAddrNetworkIPv4 10.192.0.0/10',
  ];
  const network = await Network.start(lab, {
    relays: { middle: { program: 'tor' }, exit: { program: 'tor', isExit: true } },
    clients: { client: { program: 'ramson', torrc } },
  });
  const { daemon } = network.node('client');
  const resolver = new Resolver();
  resolver.setServers([`127.0.0.1:${DNS_PORT}`]);
  const [virtual] = await resolver.resolve4('site.example');
  daemon.configure([`MapAddress site.example ${SITE}`]);
  daemon.signal('SIGHUP');
  await daemon.waitForLog(/reload signal/);
  const seen = {
    byAddress: await fetchAsApplication(SITE),
    byVirtualAddress: await fetchAsApplication(virtual),
    unredirected: await fetchAsApplication(`127.0.0.1:${TRANS_PORT}`),
    warning: await daemon.waitForLog(/TransPort:/),
    streamsAtExit: (await network.node('exit').metrics()).sum('tor_relay_streams_total', { type: 'BEGIN' }),
  };
  console.log(JSON.stringify(seen));
} finally {
  await lab.close();
}

// Runs one shortage against a real relay, from the build, and prints what it saw as JSON. `ports` and `disk` must be
// run in network and mount namespaces of their own.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Lab } from '../../dist/main/lab/lab.js';
import { targetOf } from '../../dist/main/lab/load/identities.js';
import { Network } from '../../dist/main/lab/network.js';
import { connectLocally } from '../../dist/main/lab/sockets.js';
import { startDestination } from '../../dist/main/lab/stress/destination.js';
import { startExitDownload } from '../../dist/main/lab/stress/download.js';
import { Peer } from '../../dist/main/lab/stress/peer.js';
import { EndReason, nameOf } from '../../dist/shared/cells/constants.js';

const [name, resolvConf] = process.argv.slice(2);
const PORT_RANGE = '/proc/sys/net/ipv4/ip_local_port_range';
const folder = name === 'disk' && mkdtempSync(join(tmpdir(), 'ramson-disk-'));
if (name === 'ports' || name === 'disk') execFileSync('ip', ['link', 'set', 'lo', 'up']);
if (folder) {
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=2m', 'tmpfs', folder]);
  process.env.TMPDIR = folder;
}

const lab = new Lab();
const spec = {
  program: 'ramson',
  isExit: true,
  nodeFlags: ['--import', new URL('kill-workers.js', import.meta.url).href],
  torrc: ['RefuseUnknownExits 0', ...(resolvConf ? [`ServerDNSResolvConfFile ${resolvConf}`] : [])],
};
const network = await Network.start(lab, { relays: { relay: spec }, authority: 'ramson', votingIntervalSeconds: 10 });
const relay = network.node('relay');
const { daemon } = relay;
const stage = { own: (thing) => lab.own(thing), relay: targetOf(relay) };
const download = await startExitDownload(stage);
const site = await startDestination(stage, (socket) => socket.resume());
const peer = await Peer.start(stage);
const { streams } = await peer.circuit('fixed');

const openStream = (host = site.host) =>
  new Promise((resolve) => {
    const stream = streams.begin({ ...site, host });
    stream.onConnected = () => resolve('connected');
    stream.onEnded = ({ reason }) => resolve(nameOf(EndReason, reason));
  });
const firstRefusal = () =>
  daemon.waitUntil('a refusal', async () => {
    const outcomes = await Promise.all(Array.from({ length: 10 }, () => openStream()));
    return outcomes.find((outcome) => outcome !== 'connected');
  });
const connectsAgain = (host) => daemon.waitUntil('a stream', async () => (await openStream(host)) === 'connected');

const SHORTAGES = {
  async descriptors() {
    const most = 200;
    execFileSync('prlimit', [`--pid=${daemon.pid}`, `--nofile=${most}`]);
    const sockets = await Promise.all(Array.from({ length: most }, () => connectLocally(relay.ports.or)));
    // Nothing has been dialled yet, so only the listener has met the shortage.
    const logged = await daemon.waitUntil('a warning', async () => {
      // A worker that ends frees descriptors, so the pressure has to be kept up.
      sockets.push(await connectLocally(relay.ports.or));
      return daemon.log.find((line) => /run out of file descriptors/.test(line));
    });
    // The idle connections give way.
    const during = (await connectsAgain()) && 'connected';
    for (const socket of sockets) socket.destroy();
    return { logged, during, hasPassed: await connectsAgain() };
  },
  async ports() {
    writeFileSync(PORT_RANGE, '61000 61019');
    const during = await firstRefusal();
    const logged = await daemon.waitForLog(/run out of source ports/);
    writeFileSync(PORT_RANGE, '32768 60999');
    return { logged, during, hasPassed: await connectsAgain() };
  },
  async disk() {
    const ballast = join(folder, 'ballast');
    try {
      writeFileSync(ballast, Buffer.alloc(4 << 20));
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
    const logged = await daemon.waitForLog(/ENOSPC/);
    const stored = relay.readFile('cached-microdesc-consensus');
    const during = stored.endsWith('-----END SIGNATURE-----\n') && (await openStream());
    rmSync(ballast);
    const isStoredAgain = () => relay.readFile('cached-microdesc-consensus') !== stored;
    return { logged, during, hasPassed: await daemon.waitUntil('a newer consensus on disk', isStoredAgain) };
  },
  async resolver() {
    const [during] = await Promise.all(Array.from({ length: 20 }, (_, index) => openStream(`${index}.silent.test`)));
    const logged = await daemon.waitForLog(/All nameservers have failed/);
    await connectsAgain('answered.test');
    return { logged, during, hasPassed: Boolean(await daemon.waitForLog(/are answering again/)) };
  },
  async worker() {
    const handshakes = (count) => Promise.all(Array.from({ length: count }, () => peer.circuit('congestion control')));
    const during = await daemon.waitUntil('a handshake to be lost with its worker', async () => {
      const answers = handshakes(100);
      daemon.signal('SIGURG');
      return (await answers).includes(undefined) && 'circuit refused';
    });
    const logged = await daemon.waitForLog(/A worker thread/);
    const hasPassed = await daemon.waitUntil('handshakes', async () => !(await handshakes(20)).includes(undefined));
    return { logged, during, hasPassed };
  },
};

try {
  const seen = await SHORTAGES[name]();
  const bugs = daemon.log.filter((line) => line.includes('Bug: '));
  console.log(JSON.stringify({ ...seen, downloaded: await download.finish(), bugs }));
} finally {
  await lab.close();
  if (folder) {
    execFileSync('umount', [folder]);
    rmdirSync(folder);
  }
}

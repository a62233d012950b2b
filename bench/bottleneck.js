// What KIST buys a quiet circuit whose link is the bottleneck. Run as root, after `npm run build`:
//   node bench/bottleneck.js [SECONDS]
// The relay is in one new network namespace, and its client in another, behind a link shaped to 20 Mbit/s.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { fileURLToPath } from 'node:url';
import { CONTENDERS } from '../dist/main/lab/bench/workload.js';
import { Lab } from '../dist/main/lab/lab.js';
import { Generator } from '../dist/main/lab/load/generator.js';
import { targetOf } from '../dist/main/lab/load/identities.js';
import { bulk, many, roundTrips } from '../dist/main/lab/load/patterns.js';
import { Network } from '../dist/main/lab/network.js';
import { findProgram } from '../dist/main/lab/programs.js';
import { formatNumber, percentile } from '../dist/main/lab/report/statistics.js';
import { formatTable } from '../dist/main/lab/report/table.js';

const RELAY_SIDE = '192.0.2.1';
const CLIENT_SIDE = '192.0.2.2';
const SHAPE = 'tbf rate 20mbit burst 16k latency 20ms';
const BULK_CIRCUITS = 8;
const INSIDE = '--inside';

const [first, second] = process.argv.slice(2);
const run = (command) => execFileSync('sh', ['-ec', command], { stdio: 'inherit' });

/** Runs in the far namespace: it takes the relay's bytes off the shaped link, and hands them on by a Unix socket. */
const FORWARDER = `require('net').createServer({ noDelay: true }, (client) => {
  const relay = require('net').connect({ host: '${RELAY_SIDE}', port: process.argv[1], noDelay: true });
  for (const [from, to] of [[client, relay], [relay, client]]) from.on('error', () => to.destroy()).pipe(to);
}).listen(process.argv[2], () => console.log('ready'))`;

async function measure(lab, relay, enter, seconds) {
  const path = `${lab.folder}/${relay.daemon.name}.socket`;
  const forwarder = spawn('nsenter', [...enter, process.execPath, '-e', FORWARDER, relay.ports.or, path], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  lab.own({ close: () => forwarder.kill() });
  await once(forwarder.stdout, 'data');
  const generator = await Generator.start(() => connect(path));
  const link = await generator.connect(targetOf(relay));
  const [quiet, ...busy] = await many(1 + BULK_CIRCUITS, 1, () => generator.extendThrough(link));
  const load = bulk(busy);
  await Promise.race([roundTrips(quiet, 2), generator.failed]);
  const [before, startMs] = [load.done(), performance.now()];
  const times = await Promise.race([roundTrips(quiet, seconds), generator.failed]);
  const megabits = ((load.done() - before) * 514 * 8) / (performance.now() - startMs) / 1000;
  generator.close();
  return [percentile(times, 0.5), Math.max(...times), megabits].map(formatNumber);
}

async function compare(seconds) {
  const lab = new Lab();
  const holder = spawn('unshare', ['-n', 'sh', '-c', 'echo; exec sleep 600'], { stdio: ['ignore', 'pipe', 'inherit'] });
  try {
    await once(holder.stdout, 'data');
    const enter = ['-n', '-t', String(holder.pid)];
    run(`ip link set lo up; ip link add near type veth peer name far netns ${holder.pid}
      ip addr add ${RELAY_SIDE}/24 dev near; ip link set near up; tc qdisc add dev near root ${SHAPE}
      nsenter ${enter.join(' ')} sh -ec 'ip addr add ${CLIENT_SIDE}/24 dev far; ip link set far up'`);
    const contenders = CONTENDERS.filter(
      ({ name }) => name.startsWith('ramson') || (name === 'tor' && findProgram('tor')),
    );
    const cases = contenders.flatMap((one) =>
      ['KIST', 'Vanilla'].map((scheduler) => ({ ...one, scheduler, name: one.name.slice(0, 12) + scheduler })),
    );
    const network = await Network.start(lab, {
      authority: 'ramson',
      votingIntervalSeconds: 1800,
      relays: Object.fromEntries(
        cases.map(({ name, program, scheduler, torrc }) => [
          name,
          { program, torrc: [...torrc, `Schedulers ${scheduler}`] },
        ]),
      ),
    });
    const rows = [];
    for (const { name, label, scheduler } of cases) {
      const relay = network.node(name);
      relay.daemon.configure([`+ORPort ${RELAY_SIDE}:${relay.ports.or} NoAdvertise`]);
      relay.daemon.signal('SIGHUP');
      await relay.daemon.waitForLog(new RegExp(`Opened OR listener.*${RELAY_SIDE}`));
      rows.push([label, scheduler, ...(await measure(lab, relay, enter, seconds))]);
    }
    console.log(formatTable(['Relay', 'Scheduler', 'Median round trip, ms', 'Longest, ms', 'Bulk, Mbit/s'], rows));
  } finally {
    holder.kill();
    await lab.close();
  }
}

if (first === INSIDE) await compare(Number(second));
else
  process.exitCode =
    spawnSync('unshare', ['-n', process.execPath, fileURLToPath(import.meta.url), INSIDE, first ?? '10'], {
      stdio: 'inherit',
    }).status ?? 1;

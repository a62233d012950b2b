// What one link, circuit or stream adds to a relay's RSS, beside what it is charged: node bench/memory-costs.js [NAME...]
import { setTimeout as delay } from 'node:timers/promises';
import { connect as connectTls, createSecureContext } from 'node:tls';
import { chooseByName } from '../dist/main/cli/lab-command.js';
import { Lab } from '../dist/main/lab/lab.js';
import { Generator } from '../dist/main/lab/load/generator.js';
import { targetOf } from '../dist/main/lab/load/identities.js';
import { many } from '../dist/main/lab/load/patterns.js';
import { Network } from '../dist/main/lab/network.js';
import { startDestination } from '../dist/main/lab/stress/destination.js';
import { Peer } from '../dist/main/lab/stress/peer.js';
import { residentBytes } from '../dist/main/lab/usage.js';

/** Long enough for the relay to retire its workers and collect its garbage. */
const SETTLE_MS = 20_000;
const secureContext = createSecureContext({ ca: [] });

const withGenerator = (use) => async (stage) => {
  const generator = stage.own(await Generator.start());
  const link = await generator.connect(stage.relay);
  return () => use(generator, stage.relay, link);
};

const carry = (flow) =>
  new Promise((resolve) => {
    for (let run = 0; run < 16; run++) flow.sendRun();
    flow.onArrival = () => flow.arrived === flow.sent && resolve();
  });

const afterBulk = (...directions) =>
  withGenerator(async (generator, relay) => {
    const circuit = await generator.extendThrough(await generator.connect(relay));
    for (const direction of directions) await carry(circuit[direction]);
  });

const THINGS = [
  { name: 'link', count: 600, prepare: withGenerator((generator, relay) => generator.connect(relay)) },
  { name: 'link-after-download', count: 300, prepare: afterBulk('down') },
  { name: 'link-after-both', count: 300, prepare: afterBulk('down', 'up') },
  {
    name: 'half-open-link',
    count: 400,
    prepare: (stage) => () =>
      new Promise((resolve) => {
        const socket = connectTls({ ...stage.relay.orPorts[0], secureContext, rejectUnauthorized: false }, resolve);
        stage.own({ close: () => socket.destroy() });
        socket.on('error', () => {});
      }),
  },
  { name: 'circuit', count: 8000, prepare: withGenerator((generator, _, link) => generator.extendThrough(link)) },
  {
    name: 'exit-circuit',
    count: 5000,
    prepare: (stage) => Peer.start(stage).then((peer) => () => peer.circuit('congestion control')),
  },
  {
    name: 'stream',
    count: 2000,
    async prepare(stage) {
      const site = await startDestination(stage, (socket) => socket.write('hello'));
      const { streams } = await (await Peer.start(stage)).circuit('congestion control');
      return () => new Promise((onConnected) => Object.assign(streams.begin(site), { onConnected }));
    },
  },
];

/** The first batch pays for code and tables, so only the second is counted. */
async function measure({ name, count, prepare }) {
  const lab = new Lab();
  const spec = { program: 'ramson', isExit: true, isObserved: true, torrc: ['RefuseUnknownExits 0'] };
  const network = await Network.start(lab, { relays: { spec }, authority: 'ramson', votingIntervalSeconds: 1800 });
  const relay = network.node('spec');
  const make = await prepare({ own: (thing) => lab.own(thing), relay: targetOf(relay) });
  const afterBatch = async () => {
    await many(count, 16, make);
    await delay(SETTLE_MS);
    return [residentBytes(relay.daemon.pid).now, (await relay.metrics()).sum('ramson_memory_bytes')];
  };
  const [first, second] = [await afterBatch(), await afterBatch()];
  const [resident, charged] = second.map((bytes, index) => ((bytes - first[index]) / count / 1024).toFixed(1));
  console.log(`${name}: ${resident} KiB resident, ${charged} KiB charged`);
  await lab.close();
}

await Promise.all((process.argv.length > 2 ? chooseByName(THINGS, process.argv.slice(2)) : THINGS).map(measure));
